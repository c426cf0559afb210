"""Text that a spreadsheet would run as a formula, and the apostrophe that keeps it text."""

import re
from typing import Any

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def guard(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def unguard(text: str) -> str:
    """Undo `guard`, and the ="007" with which other programs mark text."""
    if len(text) > 2 and text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
