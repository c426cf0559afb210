"""A notebook's parameters, and `--set NAME=VALUE`."""

import ast
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import nbformat

from fl_helpers import checks

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def declared(notebook: Path) -> dict[str, Any]:
    """The names and defaults in a notebook's `parameters` cell."""
    try:
        cells = nbformat.read(notebook, as_version=4).cells
        tagged = [cell.source for cell in cells if "parameters" in cell.metadata.get("tags", [])]
        return {
            target.id: ast.literal_eval(line.value)
            for line in ast.parse("\n".join(tagged)).body
            if isinstance(line, ast.Assign)
            for target in line.targets
            if isinstance(target, ast.Name)
        }
    except (ValueError, SyntaxError, nbformat.ValidationError) as error:
        problem = "it must be a notebook whose parameters cell assigns plain values"
        raise ValueError(f"{notebook}: {problem} ({error})") from None


def parse_value(text: str) -> Any:
    """Numbers, true, false, none and lists mean what they look like. Anything else is text."""
    if text.strip().lower() in _WORDS:
        return _WORDS[text.strip().lower()]
    for read in (int, float, json.loads, ast.literal_eval):
        try:
            value = read(text)
        except (ValueError, SyntaxError):
            continue
        return list(value) if isinstance(value, tuple) else value
    return text


def parse_settings(assignments: Iterable[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse a name that no chosen notebook has, and a value of the wrong kind."""
    settings = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set needs NAME=VALUE, got {assignment!r}")
        name = checks.choice("parameter", name.strip(), sorted(defaults))
        default = defaults[name]
        value = text if isinstance(default, str) else parse_value(text)
        if isinstance(default, bool):
            checks.flag(name, value)
        elif isinstance(default, int | float):
            checks.number(name, value)
        elif isinstance(default, list) and (not isinstance(value, list) or not value):
            raise ValueError(f"{name} must be a list such as {default}, got {text!r}")
        settings[name] = value
    return settings
