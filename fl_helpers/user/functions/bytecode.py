"""What a function's byte code says: the names it uses, and whether it reaches out of sight."""

import dis
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

READS_ENVIRONMENT = "it reads the environment; do that outside the function"
IMPORTS_BY_NAME = "it looks a module up as it runs; use a plain import above the function"
_OUT_OF_SIGHT = {
    **dict.fromkeys(("environ", "environb", "getenv", "getenvb"), READS_ENVIRONMENT),
    **dict.fromkeys(("import_module", "__import__", "exec_module", "runpy"), IMPORTS_BY_NAME),
}


class Step(NamedTuple):
    operation: str
    argument: Any


def steps(code: CodeType) -> Iterator[Step]:
    """The instructions of `code`, and then those of the functions inside it."""
    for step in dis.get_instructions(code):
        if step.opname != "EXTENDED_ARG":
            yield Step(step.opname, step.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from steps(constant)


def names(listed: list[Step], *operations: str) -> list[str]:
    """The names that these operations act on, each once."""
    return list(dict.fromkeys(name for operation, name in listed if operation in operations))


def obstacle(function: FunctionType, listed: list[Step]) -> str | None:
    """Why what this function reads cannot be told from its code, if so."""
    for index, (operation, name) in enumerate(listed):
        if operation == "LOAD_CONST" or not isinstance(name, str):
            continue
        if name in _OUT_OF_SIGHT:
            return _OUT_OF_SIGHT[name]
        if name == "modules" and listed[index - 1].argument == "sys":
            return IMPORTS_BY_NAME
        if operation == "IMPORT_NAME" and listed[index - 2].argument:  # the number of dots
            return "it makes a relative import as it runs; move the import above the function"
        built_in = operation == "LOAD_GLOBAL" and name not in function.__globals__
        if built_in and name in ("eval", "exec", "globals"):
            return f"it calls {name}(), which can read anything"
    return None


def draws_unseeded(code: CodeType) -> bool:
    """Whether it calls SciPy's `rvs` more often than it passes `random_state=`."""
    listed = list(dis.get_instructions(code))
    constants = [code.co_consts[s.arg or 0] for s in listed if s.opcode in dis.hasconst]
    seeded = sum(isinstance(names, tuple) and "random_state" in names for names in constants)
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(step.argval == "rvs" for step in listed) > seeded or any(map(draws_unseeded, inner))
