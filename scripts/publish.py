"""Copy a finished `paper` run into the committed figures/ and notebooks/. `make paper` calls it."""

import shutil
import sys
from pathlib import Path

import nbformat

from fl_helpers.progress import PREFIX

ROOT = Path(__file__).resolve().parent.parent
WIDGET = "application/vnd.jupyter.widget-view+json"


def cleaned(outputs: list[nbformat.NotebookNode], count: int) -> list[nbformat.NotebookNode]:
    """Outputs without progress lines or live widgets, and with each stream in one piece."""
    kept: list[nbformat.NotebookNode] = []
    for output in outputs:
        if output.output_type == "stream":
            lines = output.text.splitlines(keepends=True)
            output.text = "".join(line for line in lines if not line.startswith(PREFIX))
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


def publish(run: Path) -> None:
    """The notebooks take only their outputs from the run, so none of its paths gets in."""
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        ran = {
            cell.id: cell
            for cell in nbformat.read(run / "notebooks" / path.name, as_version=4).cells
        }
        code = [cell for cell in notebook.cells if cell.cell_type == "code"]
        for count, cell in enumerate(code, 1):
            cell.outputs, cell.execution_count = cleaned(ran[cell.id].outputs, count), count
        nbformat.write(notebook, path)
    (ROOT / "figures").mkdir(exist_ok=True)
    for file in run.iterdir():
        if file.is_file():
            shutil.copyfile(file, ROOT / "figures" / file.name)
    print("Updated figures/ and the outputs in notebooks/.")


if __name__ == "__main__":
    publish(Path(sys.argv[1]))
