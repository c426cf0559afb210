"""Trials that load beside uncommitted edits to the package."""

import os
import shutil
import subprocess

import pytest

import fl_helpers as fl
from fl_helpers.running import checkout

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.skipif(not shutil.which("git"), reason="needs git"),
]


@pytest.fixture
def package(tmp_path, monkeypatch):
    """The committed package of a small checkout, which stands in for ours."""
    folder = tmp_path / "checkout" / "fl_helpers"
    (folder / "training").mkdir(parents=True)
    for file in (folder / "training" / "servers.py", folder.parent / "script.py"):
        file.write_text("step = 1\n", encoding="utf-8")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Start"]):
        subprocess.run(["git", *command], cwd=folder.parent, check=True, capture_output=True)
    monkeypatch.setattr(checkout, "_PACKAGE", folder)
    monkeypatch.delenv("FL_HELPERS_IGNORE_EDITS")
    return folder


def edit(package):
    (package / "training" / "servers.py").write_text("step = 99\n", encoding="utf-8")


def test_loading_warns_of_an_edit_and_training_does_not(package, run):
    run()
    (package.parent / "script.py").write_text("outside = 1\n", encoding="utf-8")
    (package / "scratch.py").write_text("untracked = 1\n", encoding="utf-8")
    assert run()[1] == (2, 0)
    edit(package)
    with pytest.warns(fl.InputWarning, match=r"edits to .*training/servers\.py.*fresh=True"):
        assert run()[1] == (2, 0)
    assert run(fresh=True)[1] == (0, 2)


def test_a_staged_edit_is_still_uncommitted(package):
    edit(package)
    subprocess.run(["git", "add", "."], cwd=package, check=True)
    assert checkout.edited_files() == ["fl_helpers/training/servers.py"]


@pytest.mark.parametrize(("name", "value"), [("PATH", ""), ("FL_HELPERS_IGNORE_EDITS", "1")])
def test_it_is_silent_without_git_or_when_told(package, monkeypatch, name, value):
    edit(package)
    monkeypatch.setenv(name, value)
    assert checkout.edited_files() == []


def test_a_download_without_git_goes_by_the_files_times_and_a_wheel_is_silent(package):
    (package.parent / ".git").rename(package.parent / "old")
    (version := package / "version.py").touch()
    assert checkout.edited_files() == []
    os.utime(version, (0, version.stat().st_mtime - 3600))
    assert checkout.edited_files() == ["servers.py"]
    (package / "bundled").mkdir()
    assert checkout.edited_files() == []
