"""Fail unless a folder drawn at the paper preset holds the numbers of the committed figures/.

Other versions of Python, NumPy or torch may train again some trials that ship with the project,
and training magnifies rounding errors. A figure of such trials must have the same settings and
words, and numbers that are close. Every other figure must have the same numbers.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
GALLERY = "README.md"  # the one file in figures/ that no notebook writes
RELATIVE = 1e-3
FLOOR = 1e-12  # below this a value is rounding error, which differs between CPUs
RETRAINED = {"x": 0.05, "y": 0.05, "low": 0.15, "high": 0.15}
"""For each column, the share of a value, or of its panel's median if larger, that it may move by.
These are five times the largest moves that were measured: see docs/design.md."""


def difference(
    old_file: Path, new_file: Path, retrained: bool = False, relative: float = RELATIVE
) -> str | None:
    """The first way in which two CSVs differ by more than is allowed."""
    committed, drawn = (
        pd.read_csv(file, dtype=str, keep_default_na=False) for file in (old_file, new_file)
    )
    if list(committed) != list(drawn) or len(committed) != len(drawn):
        return f"has {len(committed)} rows of {list(committed)}, not {len(drawn)} of {list(drawn)}"
    for name in committed:
        old, new = committed[name], drawn[name]
        # Cell by cell, since one column may hold one panel's numbers and another's names.
        values = [pd.to_numeric(column, errors="coerce") for column in (old, new)]
        same = (old == new).to_numpy() | np.isclose(*values, rtol=relative, atol=FLOOR)
        if retrained and name in RETRAINED:
            typical = values[0].abs().groupby(committed["panel"]).transform("median")
            allowed = RETRAINED[name] * np.maximum(values[0].abs(), typical)
            same |= ((values[0] - values[1]).abs() <= allowed).to_numpy() & np.isfinite(allowed)
        if not same.all():
            row = int(np.argmin(same))
            return f"has {name} = {old[row]} in line {row + 2}, where the notebook gives {new[row]}"
    return None


def manifest(folder: Path) -> dict[str, Any]:
    path = folder / "manifest.json"
    return json.loads(path.read_bytes()) if path.exists() else {}


def retrained_figures(committed: Path, drawn: Path) -> list[str]:
    """The figures that show a trial which this run trained, with other versions than before."""

    def versions(entry: dict[str, Any]) -> list[str]:
        return [entry["versions"][name] for name in ("python", "numpy", "scipy", "torch")]

    old = manifest(committed)
    return [
        name
        for name, entry in manifest(drawn).items()
        if name in old
        and versions(entry) != versions(old[name])
        and any((drawn / "results" / key).is_dir() for key in entry["experiments"])
    ]


def settings(folder: Path, figure: str) -> list[Any]:
    """What the manifest says that a figure shows, without the keys that versions can change."""
    entry = manifest(folder)[figure]
    return [entry["size"], entry["seed"], entry["parameters"], *entry["experiments"].values()]


def differences(committed: Path, drawn: Path) -> list[str]:
    """A line for each file that is missing on either side, and for each CSV that is stale."""
    old, new = (
        {path.name for path in folder.glob("*") if path.is_file()} - {GALLERY}
        for folder in (committed, drawn)
    )
    found = [f"{name} is committed, but no notebook drew it" for name in sorted(old - new)]
    found += [f"{name} is drawn, but not committed" for name in sorted(new - old)]
    retrained = retrained_figures(committed, drawn)
    found += [
        f"{name} was committed with other settings than the notebook's: see manifest.json"
        for name in retrained
        if settings(committed, name) != settings(drawn, name)
    ]
    for name in sorted(name for name in old & new if name.endswith(".csv")):
        loose = name.removesuffix(".csv") in retrained
        if problem := difference(committed / name, drawn / name, loose):
            found.append(f"{name} {problem}")
    return found


if __name__ == "__main__":
    if problems := differences(ROOT / "figures", Path(sys.argv[1])):
        sys.exit("\n".join([*problems, "figures/ is out of date: run make paper."]))
    print(f"The notebooks redraw all {len(list(ROOT.glob('figures/*.csv')))} CSVs in figures/.")
    if loose := retrained_figures(ROOT / "figures", Path(sys.argv[1])):
        print(f"Trained again with other versions, and so compared loosely: {', '.join(loose)}.")
