"""`make paper`: run the paper preset, and update the committed figures/ and notebooks/.

Redrawing uses one core for each notebook, so they run in two lanes. Those that share stored trials
stay in one lane, in order, so that none is trained twice.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat

from fl_helpers.cli.parameters import declared
from fl_helpers.progress import PREFIX

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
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


def run_notebooks(options: list[str]) -> list[Path]:
    """Run the two lanes side by side, each into a folder of its own."""
    base = ROOT / "output" / "publish"
    shutil.rmtree(base, ignore_errors=True)
    training = [path for path in NOTEBOOKS if "store" in declared(path)]
    lanes = {
        base / "training": (training, ["--set", f"store={ROOT / 'data' / 'results'}", *options]),
        base / "others": ([path for path in NOTEBOOKS if path not in training], []),
    }
    command = [sys.executable, "-m", "fl_helpers", "figures", "--preset", "paper"]
    processes = [
        subprocess.Popen(
            [*command, "--out", out, *extra, *(f"--only={path.stem}" for path in paths)]
        )
        for out, (paths, extra) in lanes.items()
    ]
    if any([process.wait() for process in processes]):
        sys.exit("A notebook failed, so figures/ and notebooks/ are unchanged.")
    return list(lanes)


def publish(runs: list[Path]) -> None:
    """The notebooks take only their outputs from the runs, so none of their paths gets in."""
    executed = {path.name: path for run in runs for path in run.glob("notebooks/*.ipynb")}
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        ran = {cell.id: cell for cell in nbformat.read(executed[path.name], as_version=4).cells}
        code = [cell for cell in notebook.cells if cell.cell_type == "code"]
        for count, cell in enumerate(code, 1):
            cell.outputs, cell.execution_count = cleaned(ran[cell.id].outputs, count), count
        nbformat.write(notebook, path)
    manifest = {}
    for run in runs:
        manifest |= json.loads((run / "manifest.json").read_bytes())
        for file in filter(Path.is_file, run.iterdir()):
            shutil.copyfile(file, ROOT / "figures" / file.name)
    text = json.dumps(dict(sorted(manifest.items())), indent=1)
    (ROOT / "figures" / "manifest.json").write_text(f"{text}\n")
    print("Updated figures/ and the outputs in notebooks/.")


if __name__ == "__main__":
    (ROOT / "figures").mkdir(exist_ok=True)
    publish(run_notebooks(sys.argv[1:]))
