"""Users' functions as bytes, from which each trial unpacks a copy that is wholly its own."""

import functools
import io
import pickle
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from enum import Enum
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar

import cloudpickle

from fl_helpers.user.functions import libraries
from fl_helpers.user.functions.generators import DrawWatch, is_generator

_CACHED = type(functools.cache(len))
_registry_lock = threading.RLock()
_never_copied: "weakref.WeakSet[type]" = weakref.WeakSet()
"""The user's exceptions and enums in this process. They are told by identity, so are not copied."""


class Packed(NamedTuple):
    """`originals` travel as code. The `by_name` modules could not, and are imported anew."""

    content: bytes
    originals: list[Any]
    by_name: list[str]


class Unpacked(NamedTuple):
    """A copy of a value, with its `copies` of `Packed.originals` and the `generators` inside it."""

    value: Any
    copies: list[Any]
    generators: list[Any]


def packed(value: Any) -> Packed:
    """Pickle `value`. The user's own code travels as code, and not by name."""
    packer = _Packer(as_code=True)
    try:
        content = packer.pack(value)
        if packer.modules:
            unpack(content)
        return Packed(content, packer.originals, [])
    except Exception as error:
        reason, packer = error, _Packer(as_code=False)
    try:
        content = packer.pack(value)
    except Exception as error:
        raise ValueError(f"your function cannot be copied or sent to a worker: {error}") from error
    names = sorted(packer.modules)
    warnings.warn(
        f"your function could not be copied ({reason}), so each trial imports "
        f"{', '.join(names)} anew from its file, without any change made since the import",
        stacklevel=2,
    )
    return Packed(pickle.dumps(_Call(_with_new_modules, content, names)), packer.originals, names)


def unpack(content: bytes, watch: DrawWatch | None = None) -> Any:
    """A new copy of the value. `watch` is given the random generators inside it."""
    value, _, generators = unpacked(content)
    if watch:
        watch.add(generators)
    return value


def unpacked(content: bytes) -> Unpacked:
    return Unpacked(*_Unpacker(io.BytesIO(content)).load())


@contextmanager
def forgetting_imports() -> Iterator[None]:
    """Drop those of the user's modules that the block imports, so that the next reads the file."""
    before = set(sys.modules)
    try:
        yield
    finally:
        for name in set(sys.modules) - before:
            if libraries.is_own(name) and not libraries.is_compiled(name):
                sys.modules.pop(name, None)


def _with_new_modules(content: bytes, names: list[str]) -> Any:
    with _registry_lock:
        hidden = {name: sys.modules.pop(name) for name in names if name in sys.modules}
        try:
            return unpacked(content)
        finally:
            sys.modules.update(hidden)
            for name, module in hidden.items():
                package, _, last = name.rpartition(".")
                if package in sys.modules:
                    setattr(sys.modules[package], last, module)


class _Call:
    """Unpickles as `function(*arguments)`."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._recipe = function, arguments

    def __reduce__(self) -> Any:
        return self._recipe


class _Packer(cloudpickle.Pickler):
    """Left to itself, cloudpickle sends a module's functions by name, gives each function closure
    cells of its own, and parts a module from its functions' globals."""

    def __init__(self, as_code: bool) -> None:
        self._buffer = io.BytesIO()
        super().__init__(self._buffer)
        self.modules: set[str] = set()
        self.originals: list[Any] = []
        self._generators: list[Any] = []
        self._as_code, self._registered = as_code, ExitStack()
        self._cells: dict[int, CellType] = {}
        self._stand_ins: dict[int, _Call] = {}

    def pack(self, value: Any) -> bytes:
        with _registry_lock, self._registered:
            # The two lists are full by the time that they are reached.
            self.dump((value, self.originals, self._generators))
        return self._buffer.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            if value.__name__ == "__main__" or not self._travels_as_code(value.__name__):
                return NotImplemented
            left_out = ("__builtins__", "__loader__", "__spec__")
            state = {name: part for name, part in vars(value).items() if name not in left_out}
            return _same, (self._stand_in(vars(value)),), state
        if is_generator(value):
            self._generators.append(value)
        if type(value) is functools.cached_property:  # which holds a lock
            return type(value), (value.func,), {"attrname": value.attrname}
        if not isinstance(value, (FunctionType, type, TypeVar, _CACHED)):
            return NotImplemented
        as_code = self._travels_as_code(value.__module__ or "")
        if isinstance(value, _CACHED) and (as_code or "<locals>" in value.__qualname__):
            # It travels empty: what it holds may be from before an edit.
            return _cached, (value.__wrapped__, value.cache_parameters())
        recipe = super().reducer_override(value)
        if recipe is NotImplemented:
            return recipe
        self.originals.append(value)
        if isinstance(value, FunctionType):
            return recipe[0], self._empty_function(value, *recipe[1]), *recipe[2:]
        if isinstance(value, type) and issubclass(value, BaseException | Enum):
            _never_copied.add(value)
        return recipe

    def _travels_as_code(self, name: str) -> bool:
        """Whether this module's functions and classes travel as code."""
        if name == "__main__" or sys.modules.get(name) is None:
            return True
        if libraries.is_own(name) and not libraries.is_compiled(name):
            self.modules.add(name)
            if self._as_code:
                self._register(sys.modules[name])
        return name in cloudpickle.list_registry_pickle_by_value()

    def _register(self, module: ModuleType) -> None:
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self._registered.callback(cloudpickle.unregister_pickle_by_value, module)

    def _stand_in(self, namespace: dict[str, Any]) -> _Call:
        """The one empty module that stands for `namespace` in a copy."""
        name = namespace.get("__name__", "__main__")
        return self._stand_ins.setdefault(id(namespace), _Call(ModuleType, name))

    def _empty_function(self, function: FunctionType, code: Any, basics: Any, *rest: Any) -> Any:
        """cloudpickle's arguments for an empty function, with the variables that it shares."""
        name, defaults, _ = rest
        namespace = _Call(_namespace, self._stand_in(function.__globals__), basics)
        cells = [self._cells.setdefault(id(c), CellType()) for c in function.__closure__ or ()]
        return code, namespace, name, defaults, tuple(cells) or None


def _same(value: Any) -> Any:
    return value


def _namespace(module: ModuleType, basics: dict[str, Any]) -> dict[str, Any]:
    vars(module).update(basics)
    return vars(module)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


class _Unpacker(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Make classes anew.

        Left to itself, cloudpickle finds the user's live class by its tracking id, and overwrites
        its methods with copies that no longer see the notebook's variables. Exceptions and enums
        keep their id, so that the user can catch and compare them, and are left as they are.
        """
        found = super().find_class(module, name)

        def untracked(kind: type, title: str, bases: Any, body: Any, id_: Any, extra: Any) -> Any:
            raised = any(isinstance(b, type) and issubclass(b, BaseException) for b in bases)
            return found(kind, title, bases, body, id_ if raised else None, extra)

        def unless_live(kind: type, state: Any) -> Any:
            return kind if kind in _never_copied else found(kind, state)

        changed = {"_make_skeleton_class": untracked, "_class_setstate": unless_live}
        return changed.get(name, found) if module.startswith("cloudpickle") else found
