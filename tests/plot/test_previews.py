"""Which picture of a saved figure an executed notebook holds."""

import base64

import nbformat
import pytest

from fl_helpers.cli.execution import execute

pytestmark = pytest.mark.slow

START = """
import fl_helpers as fl
from fl_helpers import plot

def saved(name, preset="quick"):
    figure, (ax,) = plot.panels(name)
    plot.save(figure, name, fl.Study("mine", preset, out_dir="."))
    return ax
"""
CELLS = {
    "preview": 'ax = saved("preview")',
    "full_size": 'ax = saved("full_size", "paper")',
    "changed": 'saved("changed").set_xlabel("Later");',
    "drawn": 'ax = saved("drawn"); ax.set_xlabel("Later"); ax.figure.canvas.draw()',
    "with_reader": 'import os; del os.environ["FL_HELPERS_STILL"]; ax = saved("with_reader")',
}


def test_only_an_unchanged_preview_is_shown_from_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [nbformat.v4.new_code_cell(code) for code in (START, *CELLS.values())]
    notebook, copy = tmp_path / "mine.ipynb", tmp_path / "ran.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=cells), notebook)
    execute(notebook, copy, {}, tmp_path / "bar")
    from_file = []
    for name, cell in zip(CELLS, nbformat.read(copy, 4).cells[1:], strict=True):
        (output,) = cell.outputs
        assert output.data["text/plain"].startswith("<Figure size")
        if base64.b64decode(output.data["image/png"]) == (tmp_path / f"{name}.png").read_bytes():
            from_file.append(name)
    assert from_file == ["preview"]
