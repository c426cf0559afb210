"""What a user wrote in a class, without what Python adds, which differs between its versions."""

import inspect
from collections.abc import Iterator
from enum import Enum
from types import FunctionType
from typing import Any

_ADDED_BY_PYTHON = {
    "__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "_abc_impl",
    "__firstlineno__", "__static_attributes__", "__orig_bases__", "__type_params__",
    "__annotations__", "__annotate__", "__annotate_func__", "__annotations_cache__",
    "__dataclass_fields__", "__dataclass_params__", "__classdictcell__",
}  # fmt: skip
_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_FIELD_OPTIONS = (
    "name",
    "default",
    "default_factory",
    "init",
    "repr",
    "hash",
    "compare",
    "kw_only",
)


def written(kind: type) -> dict[str, Any]:
    """The class's own attributes. Special methods are sorted, as Pythons add them in any order."""
    names = sorted(vars(kind), key=lambda name: name if name.startswith("__") else "")
    return {name: vars(kind)[name] for name in names if not _is_added(kind, name)}


def declared(kind: type) -> Iterator[Any]:
    """What the added attributes of a dataclass, a named tuple or an enum were made from."""
    if options := vars(kind).get("__dataclass_params__"):
        yield tuple(getattr(options, name) for name in _DATACLASS_OPTIONS)
        for field in vars(kind)["__dataclass_fields__"].values():
            yield tuple(getattr(field, name) for name in _FIELD_OPTIONS)
            yield repr(field._field_type), tuple(field.metadata.items())  # a field, or an InitVar
    if _is_named_tuple(kind):
        yield kind.__new__.__defaults__
    if issubclass(kind, Enum):
        yield tuple(kind.__members__.items()), str(vars(kind).get("_boundary_"))


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and "_fields" in vars(kind)


def _is_added(kind: type, name: str) -> bool:
    if name in _ADDED_BY_PYTHON:
        return True
    value = vars(kind)[name]
    function = value.__func__ if isinstance(value, staticmethod | classmethod) else value
    if not isinstance(function, FunctionType):
        if issubclass(kind, Enum):  # its members, and its records of them, such as `_member_map_`
            is_record = name[0] == name[-1] == "_" and not hasattr(function, "__wrapped__")
            return is_record or name in kind.__members__
        return _is_named_tuple(kind) and name in vars(kind)["_fields"]
    if function.__globals__.get("__name__") == "reprlib":  # which wraps a dataclass's `__repr__`
        function = inspect.unwrap(function)
    home = function.__globals__.get("__name__", "")
    if "__dataclass_fields__" in vars(kind):
        return home == "dataclasses" or function.__code__.co_qualname.startswith("__create_fn__.")
    if _is_named_tuple(kind):
        return home == "collections" or home.startswith("namedtuple_")
    return issubclass(kind, Enum) and home == "enum"
