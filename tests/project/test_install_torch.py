"""Which build of PyTorch make takes. The real pip runs, against an index in a local folder."""

import platform
import subprocess
import venv
import zipfile
from pathlib import Path

import pip
import pytest
from support import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(platform.system() != "Linux", reason="only Linux has the choice"),
]
PINS = (ROOT / "constraints.txt").read_text(encoding="utf-8").split()
(VERSION,) = (pin.removeprefix("torch==") for pin in PINS if pin.startswith("torch=="))


@pytest.fixture
def install(tmp_path):
    """Runs the script in an empty environment, and gives its result and the builds installed."""
    venv.create(tmp_path / "env", symlinks=True)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "pip").symlink_to(Path(pip.__file__).parent)
    (tmp_path / "index" / "torch").mkdir(parents=True)
    name = f"torch-{VERSION}+cpu"
    wheel = tmp_path / "index" / "torch" / f"{name}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        about = f"Metadata-Version: 2.1\nName: torch\nVersion: {VERSION}+cpu\nRequires-Dist: absent"
        archive.writestr(f"{name}.dist-info/METADATA", about)
        archive.writestr(f"{name}.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr(f"{name}.dist-info/RECORD", "")
    wheel.with_name("index.html").write_text(f'<a href="{wheel.name}">.</a>', encoding="utf-8")

    def call(nvidia_smi=None, index="index", **variables):
        if nvidia_smi is not None:
            (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nexit {nvidia_smi}", encoding="utf-8")
            (tmp_path / "nvidia-smi").chmod(0o755)
        variables |= {"PATH": str(tmp_path), "TORCH_INDEX": (tmp_path / index).as_uri()}
        variables |= {"PIP_CONFIG_FILE": "/dev/null", "PIP_NO_CACHE_DIR": "1"}
        command = [tmp_path / "env/bin/python", ROOT / "scripts/install_torch.py"]
        result = subprocess.run(command, env=variables, capture_output=True, text=True)
        return result, [path.stem for path in packages.glob("torch-*.dist-info")]

    return call


@pytest.mark.parametrize(
    ("machine", "cpu_build"),
    [
        ({}, True),
        ({"nvidia_smi": 9}, True),  # the tool is there, and finds no GPU
        ({"nvidia_smi": 0}, False),
        ({"nvidia_smi": 0, "TORCH": "cpu"}, True),
        ({"PIP_INDEX_URL": "file:///mirror"}, False),
        ({"PIP_FIND_LINKS": "/wheels"}, False),
        ({"TORCH": "default"}, False),
    ],
)
def test_the_cpu_build_is_taken_only_where_nothing_speaks_against_it(machine, cpu_build, install):
    result, builds = install(**machine)
    assert result.returncode == 0, result.stderr
    assert builds == ([f"torch-{VERSION}+cpu"] if cpu_build else [])


def test_without_the_index_one_line_says_that_pip_takes_its_usual_build(install):
    result, builds = install(index="missing")
    assert (result.returncode, result.stderr, builds) == (0, "", [])
    _, line = result.stdout.splitlines()
    assert "usual one" in line


@pytest.mark.parametrize(
    ("choice", "words"), [("cpu", "could not be installed"), ("gpu", "auto, cpu or default")]
)
def test_a_choice_that_cannot_be_met_is_an_error(choice, words, install):
    result, _ = install(index="missing", TORCH=choice)
    assert result.returncode == 1
    assert words in result.stderr
