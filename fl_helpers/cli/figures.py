"""`fl-helpers figures`: run the notebooks headless, through papermill."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import papermill
from nbclient.exceptions import DeadKernelError
from tqdm import tqdm

from fl_helpers import checks
from fl_helpers.cli.parameters import declared, parse_settings
from fl_helpers.experiments.study import PRESETS
from fl_helpers.progress import PREFIX, RELAY, Progress


class NotebookError(Exception):
    """A cell failed."""


def figures(
    folder: Path,
    only: Sequence[str],
    out: Path | None,
    assignments: Sequence[str],
    options: dict[str, Any],
) -> None:
    """Check everything, then run each notebook with those of the settings that it declares."""
    notebooks = {path: declared(path) for path in choose(folder, only)}
    known = {name: value for defaults in notebooks.values() for name, value in defaults.items()}
    settings = {name: value for name, value in options.items() if value is not None}
    settings |= parse_settings(assignments, known)
    preset = checks.choice("preset", settings["preset"], PRESETS)
    out = Path(settings.get("out_dir") or out or Path("output", preset)).expanduser().resolve()
    settings["out_dir"] = str(out)
    for name in ("jobs", "rounds", "trials"):
        if settings.get(name) is not None:
            checks.whole(name, settings[name])
    if settings.get("fresh"):  # so that what one notebook trains, the next need not train again
        settings["fresh"] = datetime.now(UTC).isoformat()
    (out / "notebooks").mkdir(parents=True, exist_ok=True)
    if (out / "notebooks").samefile(folder):
        raise ValueError(
            f"--out {out} would overwrite the notebooks in {folder}. Choose another folder."
        )
    start = time.monotonic()
    with _this_interpreter_as_kernel():
        for number, (path, defaults) in enumerate(notebooks.items(), 1):
            print(f"[{number}/{len(notebooks)}] {path.stem}", flush=True)
            _execute(path, out, {name: settings[name] for name in defaults if name in settings})
    print(f"Done in {tqdm.format_interval(time.monotonic() - start)}. The figures are in {out}")


def choose(folder: Path, only: Sequence[str]) -> list[Path]:
    """All notebooks, or those named as in 05, training, 05_training or 05_training.ipynb."""
    paths = {path.stem: path for path in sorted(folder.glob("*.ipynb"))}
    if not paths:
        raise ValueError(f"there are no notebooks in {folder}")
    short = {part: stem for stem in paths for part in stem.split("_", 1)}
    names = [Path(name).name.removesuffix(".ipynb") for name in only]
    wanted = {checks.choice("notebook", short.get(name.zfill(2), name), paths) for name in names}
    return [path for stem, path in paths.items() if stem in wanted or not wanted]


@contextmanager
def _this_interpreter_as_kernel() -> Iterator[None]:
    """Put a kernel named python3 ahead of any that the user has registered."""
    command = [
        sys.executable,
        "-m",
        "ipykernel_launcher",
        "-f",
        "{connection_file}",
        "--ip=127.0.0.1",
    ]
    spec = {
        "argv": [*command, "--IPKernelApp.log_level=CRITICAL"],
        "display_name": "Python 3",
        "language": "python",
        "env": {RELAY: "1"},
    }
    before = os.environ.get("JUPYTER_PATH", "")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernels", "python3", "kernel.json")
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(spec))
        os.environ["JUPYTER_PATH"] = os.pathsep.join(filter(None, [folder, before]))
        try:
            yield
        finally:
            os.environ["JUPYTER_PATH"] = before


def _execute(notebook: Path, out: Path, parameters: dict[str, Any]) -> None:
    def literal(path: Path) -> str:
        return str(path.resolve()).replace("{", "{{").replace("}", "}}")  # papermill formats paths

    copy, relay = out / "notebooks" / notebook.name, _Relay(notebook.stem)
    try:
        papermill.execute_notebook(
            literal(notebook),
            literal(copy),
            parameters,
            kernel_name="python3",
            progress_bar=False,
            request_save_on_cell_execute=False,
            stdout_file=_Counts(),
            stderr_file=relay,
        )
    except papermill.PapermillExecutionError as error:
        cause = f"{error.ename}: {error.evalue}"
        raise NotebookError(
            f"{notebook.name} failed in cell [{error.exec_count}]. {cause}\nSee {copy}"
        ) from None
    except DeadKernelError:
        raise NotebookError(
            f"{notebook.name} failed: its kernel died, perhaps out of memory"
        ) from None
    finally:
        relay.close()


class _Counts:
    """Of a kernel's standard output, shows how many trials were loaded and computed."""

    def write(self, text: str) -> None:
        for line in text.splitlines():
            if line.startswith("Trials: "):
                tqdm.write(f"  {line}")

    def flush(self) -> None:
        sys.stdout.flush()


class _Relay:
    """Shows a kernel's standard error: its warnings as they are, and its progress as ours."""

    def __init__(self, title: str) -> None:
        self._title, self._rest = f"  {title}", ""
        self._progress: Progress | None = None

    def write(self, text: str) -> None:
        *lines, self._rest = (self._rest + text).split("\n")
        for line in lines:
            if not line.startswith(PREFIX):
                tqdm.write(f"  {line}", file=sys.stderr)
                continue
            _, share, note = line.split(" ", 2)
            self._progress = self._progress or Progress(self._title)
            self._progress.show(float(share), note)
            if float(share) > 1 - 1e-9:
                self.close()

    def flush(self) -> None:
        sys.stderr.flush()

    def close(self) -> None:
        if self._progress:
            self._progress.close()
        self._progress = None
