"""Whether a user's function reads a file as it runs, told from the names that its code uses.

Names show a reader that is written in C, which opens its file unseen by Python. They also serve for
a trial that was stored long ago, since nothing need be noted while it trains.
"""

import re
from collections.abc import Iterator
from itertools import pairwise, takewhile
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

from fl_helpers.user.functions.bytecode import Step, names
from fl_helpers.user.functions.fingerprint import Fingerprint, closure
from fl_helpers.user.functions.libraries import is_own

_READER = re.compile(
    r"(safe_|im)?(open|read|load)(_(?!state_dict)\w+|txt|mat|lines?)?"
    r"|from_?(file|pretrained)|genfromtxt|memmap|(Zip|Excel|Parquet)?File|HDFStore"
)
_OF_ANY_OBJECT = ("open", "read", "readline", "readlines", "read_text", "read_bytes")
_FUNCTIONS = FunctionType, MethodType, BuiltinFunctionType


def file_reader(fingerprint: Fingerprint) -> str | None:
    """The name of a reader, such as "open" or "read_csv", that the function may call.

    A member of the user's class or module counts only once a function that counts has named it.
    So the `load` beside a model's `forward` does not.
    """
    reached = [visit.value for visit in fingerprint.visits.values()]
    members = {
        id(member.__func__ if isinstance(member, classmethod | staticmethod) else member): name
        for holder in reached
        if (home := _home(holder)) and is_own(home)
        for name, member in vars(holder).items()
        if not name.startswith("__") and member is not reached[0]
    }
    named = {getattr(each, "__name__", "") for each in reached if isinstance(each, MethodType)}
    named |= {None, "forward"}
    waiting: list[Any] = [each for each in reached if isinstance(each, _FUNCTIONS)]
    while function := next((f for f in waiting if members.get(id(f)) in named), None):
        waiting.remove(function)
        steps = fingerprint.functions.get(function, [])
        named.update(step.argument for step in steps)
        used = _from_libraries(function, steps) if steps else [getattr(function, "__name__", "")]
        if reader := next(filter(_READER.fullmatch, used), None):
            return reader
    return None


def _from_libraries(function: Any, steps: list[Step]) -> Iterator[str]:
    """The names that a function takes from libraries, so `np.load` but not `self.load`.

    It leaves out an `open` whose statement goes on as `open(log, "a")` does.
    """
    variables = function.__globals__ | dict(closure(function))
    imported = {now.argument for last, now in pairwise(steps) if "IMPORT_" in last.operation}
    in_library = False
    for index, (operation, name) in enumerate(steps):
        if operation not in ("LOAD_ATTR", "LOAD_METHOD"):
            in_library = name in imported or not is_own(_home(variables.get(name)))
        rest = takewhile(lambda step: not re.match("STORE_|POP_", step.operation), steps[index:])
        if name in ("open", "File") and {"w", "wb", "a", "ab"} & {*names([*rest], "LOAD_CONST")}:
            continue
        if re.search("ATTR|METHOD|GLOBAL|FROM", operation) and (
            in_library or name in _OF_ANY_OBJECT
        ):
            yield str(name)


def _home(value: Any) -> str:
    """The name of a module, or of a class's module. For anything else it is empty."""
    if isinstance(value, ModuleType):
        return value.__name__
    return value.__module__ if isinstance(value, type) else ""
