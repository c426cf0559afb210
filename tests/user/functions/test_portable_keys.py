"""An ordinary function has one key on every Python, however it is laid out or run."""

import ast
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from jupyter_client.manager import start_new_kernel
from own_code_support import cell, key, module_writer
from support import blobs, small

import fl_helpers as fl
from fl_helpers.cli.kernels import with_new_starts
from fl_helpers.compat.released_keys import ReleasedFingerprint
from fl_helpers.results.store import Store, read_record
from fl_helpers.running.prepared import PreparedExperiment
from fl_helpers.user.functions.fingerprint import Fingerprint

write_module = pytest.fixture(module_writer)

ORDINARY = Path(__file__).with_name("ordinary_code.txt").read_text(encoding="utf-8")
HASHES = {
    "function": "9d103a68158c", "closure": "d2b1575fa18a", "first_lambda": "3f52aac03d34",
    "second_lambda": "fb6485ee8727", "partial": "1809bc5d74d6", "wrapped": "075526a5781f",
    "plain": "5568738c58fe", "data": "84f9fe018109", "frozen": "5ca1db49b5f8",
    "pair": "0cb52a6af0a2", "kind": "112796eca8cb", "method": "4cf6e78b29e5",
    "point": "bfe1c0909615",
}  # fmt: skip
"""Python 3.11, 3.12, 3.13 and 3.14 all gave these. Stored keys hold them, so they must stay."""


def hashes(namespace):
    return {name: Fingerprint(namespace[name]).digest[:12] for name in HASHES}


def test_ordinary_code_has_its_recorded_hashes():
    assert hashes(cell(ORDINARY)) == HASHES


def test_layout_comments_and_docstrings_do_not_count():
    rewritten = ast.unparse(ast.parse(ORDINARY.replace('"""A docstring."""', "")))
    assert hashes(cell(f"# A comment\n\n{rewritten}")) == HASHES


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("function", "{1, 2}", "{1, 2.0}"), ("function", ".3f", ".4f"), ("function", "!r", "!s"),
        ("function", "/, step", "step"), ("function", "*rest, power", "rest=(), *, power"),
        ("closure", "count = 0", "count = 1"), ("wrapped", "yield SCALE", "yield SHIFT"),
        ("first_lambda", "x + SHIFT", "x - SHIFT"), ("second_lambda", "x * y", "x / y"),
        ("plain", "2 * x", "3 * x"), ("plain", "float = 0.1", "float = 0.2"),
        ("data", "factory=list", "factory=deque"), ("data", "[int] = 3", "[int] = 4"),
        ("data", "@dataclass\n", "@dataclass(eq=False)\n"), ("data", "ClassVar[int]", "int"),
        ("frozen", "order=True", "order=False"), ("frozen", ", kw_only=True", ""),
        ("pair", "left + self", "left - self"), ("pair", "left: float\n", "left: float = 0\n"),
        ("kind", "NEAR = 1", "NEAR = 3"), ("kind", "1 / self", "2 / self"),
        ("kind", "Kind.FAR", "Kind.NEAR"), ("point", "x y", "y x"),
    ],
)  # fmt: skip
def test_an_edit_changes_the_hash(name, before, after):
    assert hashes(cell(ORDINARY.replace(before, after)))[name] != HASHES[name]


DECORATED = """
import dataclasses, enum, functools
@dataclasses.dataclass
class Data:
    rate: float
def scaled(init):
    return functools.wraps(init)(lambda self, rate: init(self, rate * {0}))
Data.__init__ = scaled(Data.__init__)
class Kind(enum.Enum):
    ONLY = 1
    @functools.cache
    def __call__(self): return {0}
"""


@pytest.mark.parametrize("name", ["Data", "Kind"])
def test_a_decorated_method_is_not_taken_for_one_that_python_added(name):
    assert len({Fingerprint(cell(DECORATED.format(n))[name]).digest for n in (2, 3)}) == 2


NUMERICAL = """
import numpy as np
def server(w, uploads):
    return w + np.clip(uploads.total, -1, {})
"""


@pytest.mark.slow
def test_a_kernel_a_file_and_a_cell_agree(write_module, tmp_path):
    """A kernel compiles each statement alone, which gives `np.clip(...)` other byte code."""
    source = NUMERICAL.format(1)
    expected = Fingerprint(cell(source)["server"]).digest
    assert Fingerprint(write_module("clipping", source).server).digest == expected
    manager, client = with_new_starts(
        start_new_kernel, kernel_name="python3", cwd=tmp_path, extra_arguments=["--ip=127.0.0.1"]
    )
    try:
        check = "from fl_helpers.user.functions.fingerprint import Fingerprint as F\n"
        check += f"assert F(server).digest == {expected!r}"
        replies = [client.execute(code, reply=True, timeout=120) for code in (source, check)]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert [reply["content"]["status"] for reply in replies] == ["ok", "ok"]


def test_a_file_that_is_edited_after_its_import_does_not_lend_its_key(write_module, tmp_path):
    old = write_module("edited", NUMERICAL.format(1)).server
    (tmp_path / "edited.py").write_text(NUMERICAL.format(2), encoding="utf-8")
    assert key(server=old) != key(server=cell(NUMERICAL.format(2))["server"])
    new = write_module("edited", NUMERICAL.format(20)).server
    expected = key(server=cell(NUMERICAL.format(20))["server"])
    assert key(server=new) == expected
    (tmp_path / "edited.py").write_text("def broken(", encoding="utf-8")
    assert key(server=new) == expected


def test_the_versions_of_numpy_and_torch_do_not_count(monkeypatch):
    def model(shape, classes):
        return torch.nn.Linear(np.prod(shape), classes)

    before = key(model=model)
    for library in (np, torch):
        monkeypatch.setattr(library, "__version__", "99")
    assert key(model=model) == before


def test_what_a_dataset_or_a_problem_has_cached_does_not_count():
    data, problem = blobs(), fl.quadratic_problem(np.full(8, 1 / 8), 2)
    experiment = small(data, server=lambda w, uploads: (data, problem) and w + uploads.total)
    before = PreparedExperiment.of(experiment).key
    assert data.members and data.digest and problem.optimum.size and problem.curvature
    assert PreparedExperiment.of(experiment).key == before


def test_what_a_users_own_object_has_cached_counts():
    """Each trial's copy holds the cached value, which may be from before an edit."""
    names = cell("""
import functools
SHARE = 0.25
class Rule:
    @functools.cached_property
    def share(self): return SHARE
""")
    stale = names["Rule"]()
    assert stale.share
    names["SHARE"] = 0.5
    assert Fingerprint(stale).digest != Fingerprint(names["Rule"]()).digest


@pytest.mark.parametrize("value", [fl.paper_mlp, np.eye(3), {"points": np.eye(2), "penalty": 0.1}])
def test_what_is_not_a_users_code_keeps_its_released_hash(value):
    assert Fingerprint(value).digest == ReleasedFingerprint(value).digest


@pytest.mark.filterwarnings("error")
def test_an_early_releases_trial_of_an_own_model_loads_with_a_warning(run, tmp_path):
    experiment = small(model=lambda shape, classes: torch.nn.Linear(shape[0], classes))
    assert run(experiment)[1] == (0, 2)
    both = PreparedExperiment.of(experiment)
    for trial, path in enumerate(sorted((tmp_path / both.key).iterdir())):
        Store(tmp_path).save(both.released_key, trial, {}, read_record(path))
    shutil.rmtree(tmp_path / both.key)
    with pytest.warns(fl.InputWarning, match="early version 0.1.*fresh=True"):
        assert run(experiment)[1] == (2, 0)
    assert run(experiment, fresh=True)[1] == (0, 2)
    assert run(experiment)[1] == (2, 0)
