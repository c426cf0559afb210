"""The `fl-helpers` command, and every notebook at the smoke preset."""

import json
import os
import signal
import subprocess
import sys

import nbformat
import psutil
import pytest
from support import ROOT, alive, stored, wait_until

from fl_helpers import progress
from fl_helpers.cli.main import main
from fl_helpers.cli.parameters import declared, parse_value

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def test_every_notebook_runs_at_smoke_from_an_empty_store(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["figures", "--preset", "smoke", "--fresh", "--jobs", "1"]) == 0
    out = tmp_path / "output" / "smoke"
    assert {f.name for f in out.iterdir() if f.is_file()} == {
        f.name for f in (ROOT / "figures").iterdir()
    }
    assert (
        "05_training\n  Trials: 0 loaded, 2 computed.\n  Trials: 0 loaded, 24 computed."
        in capsys.readouterr().out
    )
    assert [path.name for path in tmp_path.iterdir()] == ["output"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_committed_notebook_is_clean(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.metadata.get("tags") for cell in cells if cell.metadata.get("tags")] == [
        ["parameters"]
    ]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert {"preset": "paper", "out_dir": "output"}.items() <= declared(path).items()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-4", 1e-4),
        ("-15", -15),
        ("false", False),
        ("None", None),
        ("[1,2]", [1, 2]),
        ("[1e-3, true]", [1e-3, True]),
        ("a b", "a b"),
    ],
)
def test_values_mean_what_they_look_like(text, value):
    assert repr(parse_value(text)) == repr(value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "atempts=3"], "Did you mean 'attempts'"),
        (["--set", "noise=loud"], "noise must be a finite number"),
        (["--set", "rounds=many"], "rounds must be a whole number"),
        (["--set", "attempt_values=2"], "must be a list"),
        (["--set", "noise"], "NAME=VALUE"),
        (["--only", "05_traning"], "Did you mean '05_training'"),
        (["--preset", "quik"], "Did you mean 'quick'"),
        (["--jobs", "0"], "jobs"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(arguments, message, tmp_path, capsys):
    assert main(["figures", "--out", str(tmp_path / "out"), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_failing_cell_names_the_notebook_and_the_cause(tmp_path, capsys):
    assert main(["figures", "--only", "03", "--out", str(tmp_path), "--set", "blocks=500"]) == 1
    error = capsys.readouterr().err
    assert "03_scheduling.ipynb failed" in error
    assert "blocks (M = 500)" in error


def test_text_stays_text_and_the_kernel_is_this_interpreter(tmp_path, monkeypatch):
    decoy = tmp_path / "jupyter" / "kernels" / "python3"
    decoy.mkdir(parents=True)
    (decoy / "kernel.json").write_text(
        json.dumps({"argv": ["false"], "display_name": "", "language": "python"})
    )
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    notebook = nbformat.read(NOTEBOOKS[0], as_version=4)
    notebook.cells = [
        nbformat.v4.new_code_cell('out_dir = ""\nname = ""', metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(
            "import json, sys, pathlib\npathlib.Path(out_dir, "
            "'got').write_text(json.dumps([name, sys.executable]))"
        ),
    ]
    nbformat.write(notebook, tmp_path / "mine.ipynb")
    out, text = tmp_path / "a {b} 'é'", '"; print(1) # \\ {x}\n007'
    assert (
        main(["figures", "--notebooks", str(tmp_path), "--out", str(out), "--set", f"name={text}"])
        == 0
    )
    assert json.loads((out / "got").read_text()) == [text, sys.executable]


def test_ctrl_c_keeps_finished_trials_and_leaves_no_process(tmp_path):
    command = [
        sys.executable,
        "-m",
        "fl_helpers",
        "figures",
        "--only",
        "06",
        "--jobs",
        "2",
        "--set",
        "rounds=5",
    ]
    process = psutil.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    wait_until(lambda: stored(tmp_path / "output" / "quick" / "results"))
    children = process.children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    error = process.communicate(timeout=60)[1]
    assert process.returncode == 130, error
    assert "Finished trials are kept" in error
    assert "Traceback" not in error
    wait_until(lambda: not alive(children), 20)


def test_copying_keeps_a_readers_edits(tmp_path, capsys):
    edited = tmp_path / NOTEBOOKS[0].name
    edited.write_text("my work")
    assert main(["notebooks", str(tmp_path)]) == 0
    assert edited.read_text() == "my work"
    assert f"Kept your {edited}" in capsys.readouterr().out
    assert main(["notebooks", str(tmp_path), "--overwrite"]) == 0
    assert [(tmp_path / path.name).read_bytes() for path in NOTEBOOKS] == [
        path.read_bytes() for path in NOTEBOOKS
    ]


def test_progress_in_a_log_is_sparse_and_gives_the_time_left(monkeypatch, capsys):
    clock = iter(range(101))
    monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
    with progress.Progress("Training") as bar:
        for done in range(1, 101):
            bar.show(done / 100, f"{done} done")
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 3
    assert lines[1] == "Training: 60 done, about 00:40 left"
