"""Users' functions as bytes, from which each trial unpacks a copy that is wholly its own."""

import functools
import gc
import io
import linecache
import marshal
import os
import pickle
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import Enum
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import numpy as np

from fl_helpers.user.functions import libraries, tensors
from fl_helpers.user.functions.generators import DrawWatch, is_generator

_CACHED = type(functools.cache(len))
_registry_lock = threading.RLock()
_never_copied: "weakref.WeakSet[type]" = weakref.WeakSet()
"""The user's exceptions and enums in this process. They are told by identity, so are not copied."""


class Packed(NamedTuple):
    """`originals` travel as code. The `by_name` modules could not, and are imported anew.

    Large `arrays` stay outside `content`, so that the experiments which read one hold it once.
    """

    content: bytes
    arrays: list[np.ndarray]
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
            unpack(content, packer.arrays)
        return Packed(content, packer.arrays, packer.originals, [])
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
    content = pickle.dumps(_Call(_with_new_modules, content, names))
    return Packed(content, [], packer.originals, names)


def unpack(content: bytes, arrays: Sequence[np.ndarray], watch: DrawWatch | None = None) -> Any:
    """A new copy of the value. `watch` is given the random generators inside it."""
    value, _, generators = unpacked(content, arrays)
    if watch:
        watch.add(generators)
    return value


def unpacked(content: bytes, arrays: Sequence[np.ndarray] = ()) -> Unpacked:
    unpacker = _Unpacker(io.BytesIO(content))
    unpacker.arrays = arrays
    return Unpacked(*unpacker.load())


@contextmanager
def freeing_copies() -> Iterator[None]:
    """Free the copies that the block leaves. A function and its globals form a cycle.

    Older objects are set aside meanwhile, since a search of all of them outlasts a short trial.
    """
    gc.freeze()
    try:
        yield
        gc.collect()
    finally:
        gc.unfreeze()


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
    cells of its own, parts a module from its functions' globals, and drops the file names of code
    and the hooks of tensors."""

    def __init__(self, as_code: bool) -> None:
        self._buffer = io.BytesIO()
        super().__init__(self._buffer)
        self.modules: set[str] = set()
        self.originals: list[Any] = []
        self.arrays: list[np.ndarray] = []
        self._generators: list[Any] = []
        self._as_code, self._registered = as_code, ExitStack()
        self._cells: dict[int, CellType] = {}
        self._markers: dict[int, tuple[ModuleType, str]] = {}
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
        if id(value) in self._markers:
            return getattr, self._markers[id(value)]
        if isinstance(value, CodeType):
            return _code, (marshal.dumps(value), linecache.getlines(value.co_filename))
        large = type(value) is np.ndarray and value.nbytes > 2**16 and not value.dtype.hasobject
        if large and self._as_code:
            self.arrays.append(value)
            return _array, (len(self.arrays) - 1, value.flags.writeable)
        if hooks := tensors.hooks_of(value):
            return *value.__reduce_ex__(self.proto)[:2], hooks, None, None, tensors.add_hooks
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
            return self._function(value, *recipe)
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

    def _function(
        self, function: FunctionType, make: Any, empty: Any, state: Any, *rest: Any
    ) -> Any:
        """cloudpickle's recipe for a function, with the variables that it shares.

        A library's inner function, such as a decorator's wrapper, keeps the library's own globals.
        """
        code, basics, name, defaults, _ = empty
        home = sys.modules.get(function.__globals__.get("__name__", "__main__"))
        if home and vars(home) is function.__globals__ and not self._travels_as_code(home.__name__):
            namespace = _Call(vars, home)
            state[1]["__globals__"] = {}
            self._markers |= {id(v): (home, n) for n, v in vars(home).items() if _is_marker(v)}
        else:
            namespace = _Call(_namespace, self._stand_in(function.__globals__), basics)
        cells = [self._cells.setdefault(id(c), CellType()) for c in function.__closure__ or ()]
        return make, (code, namespace, name, defaults, tuple(cells) or None), state, *rest


def _is_marker(value: Any) -> bool:
    """Whether a library may tell this global of its own by identity, as `_MISSING = object()`."""
    return type(value) is object or type(value).__name__.startswith("_")


def _same(value: Any) -> Any:
    return value


def _namespace(module: ModuleType, basics: dict[str, Any]) -> dict[str, Any]:
    vars(module).update(basics)
    return vars(module)


def _code(marshalled: bytes, lines: list[str]) -> CodeType:
    """Tracebacks get the `lines` of a cell, or of a file that this machine does not have."""
    code = marshal.loads(marshalled)
    if lines and not os.path.exists(code.co_filename):
        linecache.cache[code.co_filename] = len(lines), None, lines, code.co_filename
    return code


def _array(arrays: Sequence[np.ndarray], index: int, writeable: bool) -> np.ndarray:
    """`_Unpacker` gives the `arrays`. One that cannot be changed, as a dataset's, is not copied."""
    array = np.array(arrays[index]) if writeable else arrays[index].view(np.ndarray)
    array.flags.writeable = writeable
    return array


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


class _Unpacker(pickle.Unpickler):
    arrays: Sequence[np.ndarray]

    def find_class(self, module: str, name: str) -> Any:
        """Make classes anew.

        Left to itself, cloudpickle finds the user's live class by its tracking id, and overwrites
        its methods with copies that no longer see the notebook's variables. Exceptions and enums
        keep their id, so that the user can catch and compare them, and are left as they are.
        """
        found = super().find_class(module, name)
        if found is _array:
            return functools.partial(_array, self.arrays)

        def untracked(kind: type, title: str, bases: Any, body: Any, id_: Any, extra: Any) -> Any:
            raised = any(isinstance(b, type) and issubclass(b, BaseException) for b in bases)
            return found(kind, title, bases, body, id_ if raised else None, extra)

        def unless_live(kind: type, state: Any) -> Any:
            return kind if kind in _never_copied else found(kind, state)

        changed = {"_make_skeleton_class": untracked, "_class_setstate": unless_live}
        return changed.get(name, found) if module.startswith("cloudpickle") else found
