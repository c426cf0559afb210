"""`fl-helpers figures`: run the notebooks headless, through papermill."""

import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from fl_helpers import checks, resources
from fl_helpers.cli.parallel_notebooks import Step, run_steps
from fl_helpers.cli.parameters import declared, parse_settings
from fl_helpers.studies.study import PRESETS

LOADS_FROM = {"06": ["05"], "07": ["05"], "08": ["05", "06"], "12": ["05", "06"], "your": ["05"]}
"""The notebooks that load trials which others train, each by the start of its name."""
SLOW = ("05", "06", "07", "10", "13", "14", "03", "12", "09", "your")  # slowest first


def figures(
    folder: Path,
    only: Sequence[str],
    out: Path | None,
    assignments: Sequence[str],
    options: dict[str, Any],
) -> None:
    """Check everything, then run each notebook with those of the settings that it declares."""
    folder = folder.expanduser()
    notebooks = {path: declared(path) for path in choose(folder, only)}
    known = {name: value for own in notebooks.values() for name, value in own.items()}
    settings = {name: value for name, value in options.items() if value is not None}
    settings |= parse_settings(assignments, known)
    preset = checks.choice("preset", settings["preset"], PRESETS)
    out = Path(settings.get("out_dir") or out or Path("output", preset)).expanduser().resolve()
    settings["out_dir"] = str(out)
    for name, check in (("jobs", checks.whole), ("rounds", checks.size), ("trials", checks.size)):
        if settings.get(name) is not None:
            check(name, settings[name])
    if settings.get("fresh"):  # so that what one notebook trains, the next need not train again
        settings["fresh"] = datetime.now(UTC).isoformat()
    (out / "notebooks").mkdir(parents=True, exist_ok=True)
    if (out / "notebooks").samefile(folder):
        raise ValueError(
            f"--out {out} would overwrite the notebooks in {folder}. Choose another folder."
        )
    start = time.monotonic()
    steps = [
        Step(path, out / "notebooks" / path.name, {n: settings[n] for n in own if n in settings})
        for path, own in notebooks.items()
    ]
    one_core = (settings.get("jobs") or joblib.cpu_count()) == 1
    ours = folder.samefile(resources.NOTEBOOKS)  # a reader's own may need their order
    side_by_side = ours and not one_core
    run_steps(_planned(steps) if side_by_side else steps, side_by_side)
    print(f"Done in {tqdm.format_interval(time.monotonic() - start)}. The figures are in {out}")


def _planned(steps: Sequence[Step]) -> list[Step]:
    """The package's notebooks, slowest first, so that the workers end close together."""
    place = {number: index for index, number in enumerate(SLOW)}
    planned = []
    for step in sorted(steps, key=lambda step: place.get(_start(step), len(SLOW))):
        sources = LOADS_FROM.get(_start(step), [])
        after = [other.notebook for other in steps if _start(other) in sources]
        planned.append(step._replace(after=after))
    return planned


def _start(step: Step) -> str:
    return step.notebook.stem.partition("_")[0]


def choose(folder: Path, only: Sequence[str]) -> list[Path]:
    """All notebooks, or those named as in 05, training, 05_training or 05_training.ipynb."""
    paths = {path.stem: path for path in sorted(folder.glob("*.ipynb"))}
    if not paths:
        raise ValueError(f"there are no notebooks in {folder}")
    short = {part: stem for stem in paths for part in stem.split("_", 1)}
    names = [Path(name).name.removesuffix(".ipynb") for name in only]
    wanted = {checks.choice("notebook", short.get(name.zfill(2), name), paths) for name in names}
    return [path for stem, path in paths.items() if stem in wanted or not wanted]
