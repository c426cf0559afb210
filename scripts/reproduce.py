"""`make reproduce`: train what the paper's Figs. 2 to 7 show, from nothing, and draw Figs. 1 to 7.

The notebooks' own cells do the work. The numbers are then compared with the committed figures/.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import joblib
import nbformat
import pandas as pd
from compare_figures import ROOT, difference, manifest
from gallery import PAPER_FIGURES

from fl_helpers.cli.main import main as fl_helpers

CELLS = {
    "00_overview": ["cell-02", "cell-09"],
    "05_training": ["cell-02", "cell-06", "cell-07", "cell-09", "fig3"],
    "06_sweeps": ["cell-02", "cell-04", "cell-06", "cell-08", "cell-10", "cell-12", "cell-14"],
}
"""The ids of the cells that lead to the paper's figures, after each notebook's parameters cell."""
OWN_TRIALS_ONLY = 'fresh = "2000-01-01"  # load what this folder got since then, and nothing else'
BENCHMARK_MINUTES = 10  # Fig. 2's two trials come first, and more cores do not shorten them
CORE_MINUTES = 126  # all the other trials on one core: twice what they took on two cores


def excerpt(name: str) -> nbformat.NotebookNode:
    """The part of a notebook that draws the paper's figures, made blind to the shipped trials."""
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    cells = {cell.id: cell for cell in notebook.cells}
    if missing := [cell for cell in CELLS[name] if cell not in cells]:
        sys.exit(f"notebooks/{name}.ipynb has lost its cell {missing[0]!r}. Restore the notebook.")
    parameters = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    blind = nbformat.v4.new_code_cell(OWN_TRIALS_ONLY)
    notebook.cells = [*parameters, blind, *(cells[cell] for cell in CELLS[name])]
    return notebook


def draw(out: Path, options: list[str]) -> int:
    """Run the excerpts with `fl-helpers figures` and these options, and return its exit code."""
    with tempfile.TemporaryDirectory() as folder:
        for name in CELLS:
            nbformat.write(excerpt(name), Path(folder, f"{name}.ipynb"))
        return fl_helpers(["figures", f"--notebooks={folder}", f"--out={out}", *options])


def plan(out: Path, workers: int) -> str:
    """How much there is to train, and how long that should take."""
    committed = manifest(ROOT / "figures")
    experiments = {
        key: settings
        for name in PAPER_FIGURES
        for key, settings in committed[name]["experiments"].items()
    }
    total = sum(settings["trials"] for settings in experiments.values())
    done = min(total, len(list(out.glob("results/*/trial-*.json"))))
    first = BENCHMARK_MINUTES if done < 2 else 0
    minutes = max(1, round(first + CORE_MINUTES * (1 - done / total) / workers))
    return (
        f"The paper's Figs. 2 to 7 show {total} trials, of which {done} are already in {out}.\n"
        f"Expect about {minutes} min on {workers} core{'s' * (workers != 1)}. "
        "You can stop with Ctrl-C: the same command then goes on from there."
    )


def verdict(committed: Path, drawn: Path) -> tuple[bool, str]:
    """Whether the drawn figures have the committed numbers, and a report with a line for each."""
    lines, close, different = [], [], []
    for name in PAPER_FIGURES:
        files = committed / f"{name}.csv", drawn / f"{name}.csv"
        if not difference(*files):
            finding = "the same"
        elif problem := difference(*files, retrained=True):
            different.append(name)
            finding = f"DIFFERENT: the committed file {problem}"
        else:
            close.append(name)
            old, new = (pd.read_csv(file)["y"] for file in files)
            finding = f"close: its curves moved by at most {(new / old - 1).abs().max():.2%}"
        lines.append(f"  {name:24}{finding}")
    allowance = "what we allow for another processor's rounding: see docs/reproducing.md"
    if different:
        summary = f"NOT REPRODUCED: {', '.join(different)} did not agree to within {allowance}."
    elif close:
        summary = f"Reproduced: every curve agrees with the committed one to within {allowance}."
    else:
        summary = "Reproduced: every number agrees with the committed one to within 0.1%."
    return not different, "\n".join([f"Compared with {committed}:", *lines, summary])


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=ROOT / "output" / "reproduce", help="for figures and trials")
    add("--jobs", type=int, default=min(joblib.cpu_count(), 8), help="worker processes")
    args = parser.parse_args(arguments)
    if args.jobs < 1:
        parser.error(f"--jobs must be at least 1, got {args.jobs}")
    out = args.out.expanduser().resolve()
    print(plan(out, min(args.jobs, joblib.cpu_count())), flush=True)
    if failure := draw(out, ["--preset=paper", f"--jobs={args.jobs}"]):
        return failure
    reproduced, report = verdict(ROOT / "figures", out)
    print(report)
    return 0 if reproduced else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
