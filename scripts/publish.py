"""`make paper`: run the paper preset, and update the committed figures/ and notebooks/.

Processors round differently. A figure that differs only by that keeps its committed files.
"""

import base64
import io
import json
import os
import shutil
import sys
from pathlib import Path

import nbformat
import numpy as np
from compare_figures import GALLERY, difference
from gallery import gallery
from PIL import Image

from fl_helpers.cli.main import main
from fl_helpers.cli.parameters import declared
from fl_helpers.running.checkout import edited_files

ROOT = Path(__file__).resolve().parent.parent
WIDGET = "application/vnd.jupyter.widget-view+json"
KINDS = ("png", "csv", "pdf")
LAST_DIGIT = 2e-5  # a CSV has six digits


def same_picture(old: bytes, new: bytes) -> bool:
    """Whether two PNGs agree in every pixel, to within 2 of the 255 levels of each colour."""
    if old == new:
        return True
    first, second = (Image.open(io.BytesIO(content)) for content in (old, new))
    if first.size != second.size or first.is_animated or second.is_animated:
        return False
    pixels = [np.asarray(image.convert("RGBA"), dtype=int) for image in (first, second)]
    return bool(abs(pixels[0] - pixels[1]).max() <= 2)


def keep_same_pictures(old: list[nbformat.NotebookNode], new: list[nbformat.NotebookNode]) -> None:
    """Put a cell's committed pictures back into its `new` outputs, where they look the same."""
    shown = [[o.data for o in each if "image/png" in o.get("data", ())] for each in (old, new)]
    for before, now in zip(*shown, strict=False):
        if same_picture(*(base64.b64decode(data["image/png"]) for data in (before, now))):
            now["image/png"] = before["image/png"]


def same_figure(figures: Path, run: Path, name: str) -> bool:
    """Whether the run drew the committed picture, from the committed numbers."""
    png, csv, pdf = ([figures / file, run / file] for file in (f"{name}.{kind}" for kind in KINDS))
    return (
        all(path.exists() for path in (*png, *csv, *pdf))
        and same_picture(*(path.read_bytes() for path in png))
        and not difference(*csv, relative=LAST_DIGIT)
    )


def cleaned(outputs: list[nbformat.NotebookNode], count: int) -> list[nbformat.NotebookNode]:
    """Outputs without live widgets, and with each stream in one piece."""
    kept: list[nbformat.NotebookNode] = []
    for output in outputs:
        if output.output_type == "stream":
            if kept and kept[-1].get("name") == output.name:
                kept[-1].text += output.text
            elif output.text:
                kept.append(output)
            continue
        output.data.pop(WIDGET, None)
        if "execution_count" in output:
            output.execution_count = count
        kept.append(output)
    return kept


def run_notebooks(root: Path, fresh: bool) -> Path:
    """Run the notebooks, with their trials in data/results, and return the folder of the run.

    With `fresh`, those that store trials first run once to train them. The published outputs
    then come from the stored trials, as a reader's do.
    """
    if not fresh and edited_files():
        print("fl_helpers/ has uncommitted edits, which stored trials ignore. FRESH=1 trains anew.")
    os.environ["FL_HELPERS_IGNORE_EDITS"] = "1"  # or the kernels' warning would be published
    base = root / "output" / "publish"
    shutil.rmtree(base, ignore_errors=True)
    training = [path for path in root.glob("notebooks/*.ipynb") if "store" in declared(path)]
    command = ["figures", "--preset=paper", f"--notebooks={root / 'notebooks'}"]
    if training:
        command.append(f"--set=store={root / 'data' / 'results'}")
    train = [f"--out={base / 'fresh'}", "--fresh", *(f"--only={path.stem}" for path in training)]
    if (fresh and main([*command, *train])) or main([*command, f"--out={base / 'drawn'}"]):
        sys.exit("The notebooks did not finish, so figures/ and notebooks/ are unchanged.")
    return base / "drawn"


def publish(root: Path, run: Path) -> None:
    """The notebooks take only their outputs from the run, so none of its paths gets in."""
    for path in root.glob("notebooks/*.ipynb"):
        notebook = nbformat.read(path, as_version=4)
        executed = nbformat.read(run / "notebooks" / path.name, as_version=4)
        ran = {cell.id: cell for cell in executed.cells}
        code = [cell for cell in notebook.cells if cell.cell_type == "code"]
        for count, cell in enumerate(code, 1):
            outputs = cleaned(ran[cell.id].outputs, count)
            keep_same_pictures(cell.outputs, outputs)
            cell.outputs, cell.execution_count = outputs, count
        nbformat.write(notebook, path)
    replace_figures(root / "figures", run)
    (root / "figures" / GALLERY).write_bytes(gallery(root).encode())
    print("Updated figures/ and the outputs in notebooks/.")


def replace_figures(figures: Path, run: Path) -> None:
    """Replace the figures that the old manifest lists by the run's, unless they are the same."""
    figures.mkdir(exist_ok=True)
    manifest = figures / "manifest.json"
    names = json.loads(manifest.read_bytes()) if manifest.exists() else ()
    kept = {f"{name}.{kind}" for name in names if same_figure(figures, run, name) for kind in KINDS}
    for file in {f"{name}.{kind}" for name in names for kind in (*KINDS, "gif")} - kept:
        (figures / file).unlink(missing_ok=True)
    for path in run.iterdir():
        if path.is_file() and path.name not in kept:
            shutil.copyfile(path, figures / path.name)


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["--fresh"]):
        sys.exit("usage: publish.py [--fresh]")
    publish(ROOT, run_notebooks(ROOT, fresh="--fresh" in sys.argv))
