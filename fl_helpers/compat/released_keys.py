"""The hash under which earlier releases stored the trials of users' functions.

It counts byte code and the versions of all libraries, so it holds on one Python only. It is used
to find those trials, and must never change.
"""

from collections.abc import Iterator
from types import FunctionType
from typing import Any

from fl_helpers.user.functions import libraries
from fl_helpers.user.functions.fingerprint import Fingerprint, closure, is_followed

_LEFT_OUT = {
    "__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "__firstlineno__",
    "__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl",
}  # fmt: skip


class ReleasedFingerprint(Fingerprint):
    def _class(self, kind: type) -> Iterator[Any]:
        if not is_followed(kind.__module__):
            yield from super()._class(kind)
            return
        body = {name: value for name, value in vars(kind).items() if name not in _LEFT_OUT}
        yield kind.__bases__, self._container(body)
        if libraries.is_own(type(kind).__module__):
            yield type(kind)

    def _own_function(self, function: FunctionType) -> Iterator[Any]:
        yield function.__code__, *self._defaults_and_attributes(function)
        for operation, name in self.functions[function]:
            if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                yield name, function.__globals__[name]
            elif operation == "IMPORT_NAME":
                yield self._imported(name)
        yield from (value for _, value in closure(function))

    def _inner_library_function(self, function: FunctionType) -> Iterator[Any]:
        yield self._library(function.__module__ or ""), function.__qualname__
        yield function.__code__
        yield from (value for _, value in closure(function))

    def _object(self, value: Any) -> Iterator[Any]:
        return self._pickled(value, left_out=set())

    def _version(self, name: str) -> str | None:
        return libraries.version(name)
