"""A function's source in a form that is the same on every Python, for its hash.

The form is its syntax tree as text, so comments, layout and line numbers leave no trace. A file
may have been edited since it was imported, so source counts only if it compiles to the live code.
"""

import __future__

import ast
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_NO_EFFECT = ("type_comment", "kind")  # fields of a tree; `kind` is the u of u"text"
_found: dict[tuple[str, CodeType], str] = {}  # so that a later edit of the file changes no key


def canonical(code: CodeType) -> str | None:
    """The parameters and body of the function that has this code, or None if its source is lost."""
    place = code.co_filename, code
    if place not in _found:
        linecache.checkcache(code.co_filename)
        source = "".join(linecache.getlines(code.co_filename))
        flags = code.co_flags & __future__.annotations.compiler_flag
        if (function := _functions_in(source, flags).get(_without_lines(code))) is None:
            return None
        _found[place] = _function_text(function)
    return _found[place]


@lru_cache(maxsize=32)
def _functions_in(source: str, flags: int) -> dict[CodeType, _Function]:
    """Each function of a file or a cell, by the code that it compiles to."""
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            by_line = _by_first_line(tree, spare_line=source.count("\n") + 2)
            # Python compiles a file whole, and IPython one statement at a time. The code differs.
            units = [tree, *(ast.Module([statement], []) for statement in tree.body)]
            compiled = [compile(unit, "", "exec", flags, dont_inherit=True) for unit in units]
    except (SyntaxError, ValueError):
        return {}
    return {
        _without_lines(code): by_line[code.co_name, code.co_firstlineno]
        for unit in compiled
        for code in _inner_code(unit)
        if (code.co_name, code.co_firstlineno) in by_line
    }


def _by_first_line(tree: ast.Module, spare_line: int) -> dict[tuple[str, int], _Function]:
    """Functions by name and first line. A lambda that shares its line is moved to a spare one."""
    functions: dict[tuple[str, int], _Function] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            if ("<lambda>", node.lineno) in functions:
                node.lineno = node.end_lineno = spare_line + len(functions)
                node.col_offset = node.end_col_offset = 0
            functions["<lambda>", node.lineno] = node
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            functions[node.name, min(part.lineno for part in [node, *node.decorator_list])] = node
    return functions


def _inner_code(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _inner_code(constant)


def _without_lines(code: CodeType) -> CodeType:
    constants = tuple(_without_lines(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_firstlineno=1, co_linetable=b"", co_consts=constants)


def _function_text(function: _Function) -> str:
    """Without the name and annotations. Defaults and decorators count by value, not here."""
    given = function.args
    kinds = given.posonlyargs, given.args, [given.vararg], given.kwonlyargs, [given.kwarg]
    parameters = [[parameter.arg for parameter in kind if parameter] for kind in kinds]
    return f"{type(function).__name__}{parameters!a}{_text(function.body)}"


def _text(node: Any) -> str:
    """As `ast.dump`, whose output differs between Pythons. Empty fields are left out."""
    if isinstance(node, list):
        return f"[{','.join(_text(item) for item in node if not _is_docstring(item))}]"
    if isinstance(node, ast.JoinedStr):  # some Pythons put empty pieces into an f-string
        return f"f{_text([part for part in node.values if getattr(part, 'value', None) != ''])}"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = [
        f"{name}={_text(value)}"
        for name, value in sorted(ast.iter_fields(node))
        if name not in _NO_EFFECT and value is not None and value != []
    ]
    return f"{type(node).__name__}({','.join(fields)})"


def _is_docstring(node: Any) -> bool:
    """Any constant that stands alone as a statement does nothing."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
