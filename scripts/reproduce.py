"""`make reproduce`: train what the paper's Figs. 2 to 7 show, from nothing, and draw Figs. 1 to 7.

The notebooks' own cells do the work. The numbers are then compared with the committed figures/.
With fewer --trials than the figures show, it draws nothing, and compares each trial with its
shipped twin. A later full run reuses those trials.
"""

import argparse
import sys
import tempfile
from collections.abc import Collection
from datetime import datetime
from pathlib import Path

import compare_trials
import joblib
import nbformat
import pandas as pd
from compare_figures import ROOT, difference, manifest
from gallery import PAPER_FIGURES

from fl_helpers import PRESETS
from fl_helpers.cli.main import main as fl_helpers
from fl_helpers.results.store import Store

FIGURES = dict(enumerate(PAPER_FIGURES, 1))
TRIALS = PRESETS["paper"].trials
NOTEBOOKS = ("00_overview", "05_training", "06_sweeps")
BENCHMARK = 2  # the figure whose two long trials give a line to each figure after it
BENCHMARK_MINUTES = 9  # they come first, and more cores do not shorten them
CORE_MINUTES_A_TRIAL = 0.38  # the mean of all the others: twice what they took on two cores


def excerpts(figures: Collection[int]) -> dict[str, nbformat.NotebookNode]:
    """The parts of the notebooks that draw these figures, made blind to the shipped trials.

    A cell tagged figure-3 leads to Fig. 3, and one tagged reproduce to all in its notebook.
    """
    wanted = {f"figure-{number}" for number in figures}
    parts, found = {}, set()
    for name in NOTEBOOKS:
        notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
        if own := {tag for tag in wanted if tagged(notebook, {tag})}:
            blind = nbformat.v4.new_code_cell(f'fresh = "{compare_trials.LONG_AGO}"')
            work = tagged(notebook, own | {"reproduce"})
            notebook.cells = [*tagged(notebook, {"parameters"}), blind, *work]
            parts[name] = notebook
            found |= own
    if wanted - found:
        sys.exit(f"No cell in notebooks/ has the tag {min(wanted - found)}. Restore the notebooks.")
    return parts


def tagged(notebook: nbformat.NotebookNode, tags: set[str]) -> list[nbformat.NotebookNode]:
    return [cell for cell in notebook.cells if tags.intersection(cell.metadata.get("tags", []))]


def draw(figures: Collection[int], out: Path, options: list[str]) -> int:
    """Run the excerpts with `fl-helpers figures` and these options, and return its exit code."""
    with tempfile.TemporaryDirectory() as folder:
        for name, notebook in excerpts(figures).items():
            nbformat.write(notebook, Path(folder, f"{name}.ipynb"))
        return fl_helpers(["figures", f"--notebooks={folder}", f"--out={out}", *options])


def shown_in(figures: Collection[int]) -> compare_trials.Experiments:
    committed = manifest(ROOT / "figures")
    return {
        key: settings
        for number in figures
        for key, settings in committed[FIGURES[number]]["experiments"].items()
    }


def plan(experiments: compare_trials.Experiments, trials: int, out: Path, workers: int) -> str:
    """How much there is to train, with up to `trials` of each, and how long that should take."""
    needed = [
        (key, trial)
        for key, settings in experiments.items()
        for trial in range(min(trials, settings["trials"]))
    ]
    own = Store(out / "results", datetime.fromisoformat(compare_trials.LONG_AGO))
    missing = [experiments[key] for key, trial in needed if not own.load(key, trial)]
    long = sum(settings["centralised"] for settings in missing)
    minutes = (
        BENCHMARK_MINUTES * bool(long) + CORE_MINUTES_A_TRIAL * (len(missing) - long) / workers
    )
    return (
        f"This takes {len(needed)} trials, of which {len(needed) - len(missing)} are already in "
        f"{out}.\nExpect about {max(1, round(minutes))} min on {workers} core{'s' * (workers != 1)}"
        ". You can stop with Ctrl-C: the same command then goes on from there."
    )


def verdict(figures: Collection[int], committed: Path, drawn: Path) -> tuple[bool, str]:
    """Whether the drawn figures have the committed numbers, and a report with a line for each."""
    lines, close, different = [], [], []
    for name in (FIGURES[number] for number in figures):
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


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--figure", type=int, choices=FIGURES, action="append", help="only this; may be repeated")
    add("--trials", type=int, default=TRIALS, help=f"of each curve (the figures show {TRIALS})")
    add("--out", type=Path, default=ROOT / "output" / "reproduce", help="for figures and trials")
    add("--jobs", type=int, default=min(joblib.cpu_count(), 8), help="worker processes")
    args = parser.parse_args(arguments)
    if args.jobs < 1:
        parser.error(f"--jobs must be at least 1, got {args.jobs}")
    if not 1 <= args.trials <= TRIALS:
        parser.error(f"--trials must be from 1 to the figures' {TRIALS}, got {args.trials}")
    return args


def main(arguments: list[str]) -> int:
    args = parse(arguments)
    figures, out = sorted(set(args.figure or FIGURES)), args.out.expanduser().resolve()
    experiments = shown_in(figures)
    too_few_to_draw = any(args.trials < settings["trials"] for settings in experiments.values())
    if too_few_to_draw and BENCHMARK not in (args.figure or ()):
        experiments = {key: each for key, each in experiments.items() if not each["centralised"]}
    print(plan(experiments, args.trials, out, min(args.jobs, joblib.cpu_count())), flush=True)
    if too_few_to_draw:
        curves = compare_trials.train(experiments, args.trials, out / "results", args.jobs)
        reproduced, report = compare_trials.verdict(experiments, curves)
    elif failure := draw(figures, out, ["--preset=paper", f"--jobs={args.jobs}"]):
        return failure
    else:
        reproduced, report = verdict(figures, ROOT / "figures", out)
    print(report)
    return 0 if reproduced else 1


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        print("Stopped. Finished trials are kept: run it again to go on.", file=sys.stderr)
        sys.exit(130)
