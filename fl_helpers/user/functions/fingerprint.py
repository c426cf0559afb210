"""A hash of a user's function and all that it reads, so that an edit is never served old results.

It follows source, defaults, closures, globals, and the user's own modules and classes. Installed
libraries count by name and version, but NumPy, SciPy, torch and Python's own by name alone, as
they do for built-in methods. What a function reads from disk as it runs is out of sight, so
`file_readers` looks for signs of it.

The hash of an ordinary function or class is the same on every Python. Stored keys hold these
hashes: what is fed to one may change only where the hash was wrong.
"""

import copyreg
import hashlib
import inspect
import os
import re
import weakref
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from importlib import import_module
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from fl_helpers.datasets.dataset import Dataset
from fl_helpers.user.functions import bytecode, classes, libraries, source, tensors

NAMES_IN_KEYS: dict[str, str] = {}
"""For each module of ours that has moved, the name that it has in a hash. `compat/` fills it."""

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(Ellipsis))
_PRIVATE_NAME = re.compile(r"_[^_]\w*__\w*[^_]_?")  # `__x` in class A is compiled as `_A__x`
_MARK = re.compile("_|persistent$")  # what libraries, and not users, set on a tensor
_ATTRIBUTE_USES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "STORE_ATTR", "DELETE_ATTR")
_GLOBAL_GENERATOR = np.random.mtrand._rand
_OUT_OF_SIGHT = {
    id(os.environ): bytecode.READS_ENVIRONMENT,
    id(os.getenv): bytecode.READS_ENVIRONMENT,
    id(import_module): bytecode.IMPORTS_BY_NAME,
    id(__import__): bytecode.IMPORTS_BY_NAME,
}
_UNDER_EVERY_TRIAL = ("numpy", "scipy", "torch")

ArrayHashes = dict[int, tuple["weakref.ref[Any]", bytes]]
"""The hashes of arrays, by id. Fingerprints may share one while no array can change."""


class OpaqueError(Exception):
    """The function reads something that cannot be hashed."""


@dataclass
class Visit:
    """An object that the hash reached, as the `index`-th. Those inside it come before `end`.

    Equal objects have the same `content_hash`, which holds within this process only.
    """

    value: Any
    index: int
    end: int = 0
    content_hash: int = 0


class Fingerprint:
    """`digest` is the hash. The other attributes say what it reached.

    visits: each object, by id.
    containers: the ids of those that only hold another's parts, such as an instance's `__dict__`.
    functions: the user's own, with their instructions.
    """

    def __init__(self, value: Any, array_hashes: ArrayHashes | None = None) -> None:
        self._array_hashes = {} if array_hashes is None else array_hashes
        try:
            self._walk(value, with_generator=False)
            if self._left_out and any(bytecode.draws_unseeded(f.__code__) for f in self.functions):
                self._walk(value, with_generator=True)
        except OpaqueError:
            raise
        except RecursionError:
            raise OpaqueError("it reads an object that is nested too deeply") from None
        except Exception as error:
            raise OpaqueError(f"it reads an object that cannot be hashed ({error})") from error
        self.digest = self._state.hexdigest()

    def _walk(self, value: Any, with_generator: bool) -> None:
        self.visits: dict[int, Visit] = {}  # kept alive, so ids stay distinct
        self.containers: set[int] = set()
        self.functions: dict[FunctionType, list[bytecode.Step]] = {}
        self._state = hashlib.sha256()
        self._with_generator, self._left_out = with_generator, False
        self._versioned = {"fl_helpers", *_UNDER_EVERY_TRIAL}
        self._named: dict[str, str] = {}
        self._add(value)
        for top, module in self._named.items():  # libraries that were met only by a built-in
            if top not in self._versioned and not libraries.is_standard(module):
                self._add(self._library(module))

    def _add(self, value: Any) -> int:
        """Hash `value`, and give its content hash."""
        if type(value) in _PLAIN:
            self._state.update(text := f"{value!r};".encode(errors="backslashreplace"))
            return hash(text)
        if id(value) in _OUT_OF_SIGHT:
            raise OpaqueError(_OUT_OF_SIGHT[id(value)])
        if visit := self.visits.get(id(value)):
            self._add(f"object {visit.index}")
            return visit.content_hash
        visit = Visit(value, len(self.visits))
        if type(value) is not tuple:
            self.visits[id(value)] = visit
        parts = [*self._parts(value), *tensors.hooks_of(value)]
        content_hash = self._add(f"{type(value).__name__} of {len(parts)}")
        for part in parts:
            content_hash = hash((content_hash, self._add(part)))
        visit.end, visit.content_hash = len(self.visits), content_hash
        return content_hash

    def _container(self, value: Any) -> Any:
        if type(value) in (dict, list):
            self.containers.add(id(value))
        return value

    def _parts(self, value: Any) -> Iterator[Any]:
        if type(value) in (list, tuple):
            yield from value
        elif type(value) is dict:
            yield from (item for item in value.items() if self._counts(*item))
        elif type(value) in (set, frozenset):
            yield from sorted(type(self)(item).digest for item in value)
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            yield str(value.dtype), value.shape, self._array_hash(value)
        elif (
            type(value).__module__.startswith("torch")
            and hasattr(value, "requires_grad")
            and not isinstance(value, type)
        ):
            yield _numbers(value.detach().cpu()), str(value.dtype), value.requires_grad
            yield from (each for each in vars(value).items() if not _MARK.match(each[0]))
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_consts, value.co_names, value.co_varnames
            yield value.co_argcount, value.co_kwonlyargcount, value.co_exceptiontable
        elif isinstance(value, ModuleType):
            if is_followed(value.__name__):
                yield self._container(
                    {k: v for k, v in vars(value).items() if not k.startswith("__")}
                )
            else:
                yield self._library(value.__name__)
        elif isinstance(value, FunctionType):
            yield from self._function(value)
        elif isinstance(value, type):
            yield from self._class(value)
        elif isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, property):
            yield value.fget, value.fset
        elif isinstance(value, cached_property):
            yield value.func
        elif isinstance(value, MethodType) and not _is_found_by_name(value):
            yield value.__self__, value.__func__
        else:
            yield from self._object(value)

    def _array_hash(self, array: np.ndarray) -> bytes:
        known = self._array_hashes.get(id(array))
        if not known or known[0]() is not array:
            content = np.ravel(array).view(np.uint8).data if array.nbytes else b""
            known = weakref.ref(array), hashlib.sha256(content).digest()
            self._array_hashes[id(array)] = known
        return known[1]

    def _counts(self, name: Any, value: Any) -> bool:
        """SciPy's distributions hold NumPy's global generator, which only `rvs` draws from."""
        if value is not _GLOBAL_GENERATOR or name != "_random_state" or self._with_generator:
            return True
        self._left_out = True
        return False

    def _class(self, kind: type) -> Iterator[Any]:
        if not is_followed(kind.__module__):
            yield self._library(kind.__module__), kind.__qualname__
            return
        yield kind.__bases__, self._container(classes.written(kind)), *classes.declared(kind)
        if libraries.is_own(type(kind).__module__):
            yield type(kind)

    def _function(self, function: FunctionType) -> Iterator[Any]:
        if libraries.is_own(function.__globals__.get("__name__", "__main__")):
            self.functions[function] = steps = list(bytecode.steps(function.__code__))
            if obstacle := bytecode.obstacle(function, steps):
                raise OpaqueError(obstacle)
            yield from self._own_function(function)
        elif "<" in function.__qualname__ or hasattr(function, "__wrapped__"):
            yield from self._inner_library_function(function)
        else:
            yield self._library(function.__module__ or ""), function.__qualname__

    def _own_function(self, function: FunctionType) -> Iterator[Any]:
        """Names are sorted, since Pythons differ in the order of their instructions."""
        steps = self.functions[function]
        yield _code(function), *self._defaults_and_attributes(function)
        yield tuple(
            filter(_PRIVATE_NAME.fullmatch, sorted(bytecode.names(steps, *_ATTRIBUTE_USES)))
        )
        for name in sorted(bytecode.names(steps, "LOAD_GLOBAL", "LOAD_NAME")):
            if name in function.__globals__:
                yield "global", name, function.__globals__[name]
        yield from map(self._imported, sorted(bytecode.names(steps, "IMPORT_NAME")))
        yield from closure(function)

    def _inner_library_function(self, function: FunctionType) -> Iterator[Any]:
        """A library's lambda, wrapper or inner function, which its name does not pin down."""
        home, name = function.__globals__["__name__"], function.__code__.co_qualname
        yield self._library(home), name, function.__defaults__
        if not libraries.is_standard(home) or name.endswith("<lambda>"):
            yield _code(function)
        yield from closure(function)

    def _defaults_and_attributes(self, function: FunctionType) -> tuple[Any, ...]:
        attributes = vars(function)
        if attributes.keys() <= {"__wrapped__"}:
            self._container(attributes)
        return function.__defaults__, self._container(function.__kwdefaults__), attributes

    def _object(self, value: Any) -> Iterator[Any]:
        if isinstance(value, Enum):  # which Pythons pickle in different ways
            added = ("__objclass__", "_sort_order_", "_inverted_")
            state = {name: part for name, part in vars(value).items() if name not in added}
            yield type(value), self._container(state)
        else:
            yield from self._pickled(value, left_out=_cached_by_the_package(type(value)))

    def _pickled(self, value: Any, left_out: set[str]) -> Iterator[Any]:
        if isinstance(value, Dataset):  # stored keys are older than this field
            left_out = left_out | {"test_owner"}
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception as error:
            raise OpaqueError(f"it reads a {type(value).__name__} ({error})") from None
        if not isinstance(recipe, str):
            for place, part in enumerate(recipe):  # from the third on, they hold the object's state
                part = list(part) if isinstance(part, Iterator) else part
                if place == 2 and left_out and type(part) is dict:
                    part = {name: each for name, each in part.items() if name not in left_out}
                yield self._container(part) if place >= 2 else part
            return
        module, wrapped = getattr(value, "__module__", None), getattr(value, "__wrapped__", None)
        home = NAMES_IN_KEYS.get(module or "", module)
        yield recipe, home, wrapped  # pickled by name, like a built-in or a cached function
        if wrapped is None and module and not is_followed(module):
            self._named[module.partition(".")[0]] = module

    def _library(self, name: str) -> tuple[str, str]:
        if (version := self._version(name)) is None:
            raise OpaqueError(f"it uses {name!r}, a library whose version cannot be told")
        self._versioned.add(name.partition(".")[0])
        return NAMES_IN_KEYS.get(name, name), version

    def _version(self, name: str) -> str | None:
        if name.partition(".")[0] in _UNDER_EVERY_TRIAL or libraries.is_standard(name):
            return ""
        return libraries.version(name)

    def _imported(self, name: str) -> Any:
        """A library that is imported as a function runs. Of own code, a worker's may be old."""
        try:
            module = import_module(name)
        except (ImportError, ValueError):
            raise OpaqueError(f"it imports {name!r}, which could not be found") from None
        if libraries.is_own(name):
            raise OpaqueError(f"it imports {name!r} as it runs; move the import above the function")
        return module


def closure(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The names and values of the variables that a function takes from the one around it."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable with no value yet
            yield name, cell.cell_contents


def _is_found_by_name(method: MethodType) -> bool:
    """Whether its class holds its function under the function's own name, as a pickle assumes."""
    kind = method.__self__ if isinstance(method.__self__, type) else type(method.__self__)
    found = inspect.getattr_static(kind, getattr(method, "__name__", ""), None)
    return getattr(found, "__func__", found) is method.__func__


def _code(function: FunctionType) -> Any:
    """Its source if that can be found, and otherwise its byte code."""
    code = function.__code__
    return source.canonical(code) or (code, code.co_flags, code.co_posonlyargcount)


def _cached_by_the_package(kind: type) -> set[str]:
    """What a `Dataset` or a convex problem works out on first use, from its other attributes."""
    return {
        name
        for base in kind.__mro__
        if base.__module__.startswith("fl_helpers.")
        for name in vars(base)
        if isinstance(getattr(kind, name, None), cached_property)
        and getattr(kind, name) is vars(base)[name]
    }


def _numbers(tensor: Any) -> Any:
    """A tensor's values, with none lost."""
    if "sparse" in str(tensor.layout):
        entries = tensor.to_sparse().coalesce()
        places, values = entries.indices().numpy(), _numbers(entries.values())
        return str(tensor.layout), tuple(tensor.shape), places, values
    if tensor.is_complex():
        return tensor.cdouble().resolve_conj().numpy()
    values = tensor.double().resolve_neg().numpy()
    return values if tensor.is_floating_point() or (abs(values) < 2**53).all() else tensor.numpy()


def is_followed(name: str) -> bool:
    if (own := libraries.is_own(name)) and libraries.is_compiled(name):
        raise OpaqueError(f"it uses {name!r}, which is compiled and has no installed version")
    return own
