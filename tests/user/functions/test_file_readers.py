"""A trial whose functions read a file loads with a warning, and no other trial does."""

import pytest
import torch
from own_code_support import cell, module_writer
from support import small

import fl_helpers as fl
from fl_helpers.user.functions.file_readers import file_reader
from fl_helpers.user.functions.fingerprint import Fingerprint

write_module = pytest.fixture(module_writer)
pytestmark = pytest.mark.filterwarnings("error")

START = """
import functools, gzip, json, pickle, numpy as np, pandas as pd, torch, fl_helpers as fl
from pathlib import Path
from PIL import Image
from torch import load as restore
path, state = Path("w.pt"), {}
"""
MODEL = """
class Net(torch.nn.Linear):
    def __init__(self): super().__init__(6, 3)
    def forward(self, x): return self.scaled(x)
    def scaled(self, x): return x
    def resume(self): self.load_state_dict(torch.load(path))
    @classmethod
    def load(cls): return torch.load(path)
"""


def reader(source):
    return file_reader(Fingerprint(cell(START + source)["f"]))


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("def f():\n    with open(path) as file: state['w'] = [*file]", "open"),
        ("def f(): state['w'] = float(open(path).read())", "read"),
        ("def f(k): return (path.parent / f'{k}.txt').read_text()", "read_text"),
        ("def f(): return path.open('rb')", "open"),
        ("def f(): return gzip.open(path)", "open"),
        ("def f(): return Image.open(path)", "open"),
        ("def f(): state['w'] = np.load(path)", "load"),
        ("def f(): return np.loadtxt(path)", "loadtxt"),
        ("def f(): return np.fromfile(path)", "fromfile"),
        ("def f(): return np.memmap(path)", "memmap"),
        ("def f(): return [pd.read_csv(p) for p in [path]]", "read_csv"),
        ("def f(): return fl.read_dataset(path)", "read_dataset"),
        ("def f(): return torch.jit.load(path)", "load"),
        ("def f(): return torch.from_file(path)", "from_file"),
        ("def f(): return restore(path)", "load"),
        ("def f():\n    import joblib as j\n    return j.load(path)", "load"),
        ("def f():\n    from scipy.io import loadmat as get\n    return get(path)", "loadmat"),
        ("def make(t): return lambda: t.load(path)\nf = make(torch)", "load"),
        ("f = functools.partial(torch.load, path)", "load"),
        ("f = functools.partial(open, path)", "open"),
        ("@functools.cache\ndef get(): return np.load(path)\ndef f(): return get()", "load"),
        (MODEL + "def f(): return Net().resume()", "load"),
        (MODEL + "f = Net.load", "load"),
        (MODEL + "f = Net().resume", "load"),
        (MODEL.replace("return x", "return x * np.load(path)") + "f = Net", "load"),
    ],
)
def test_a_reader_is_found(source, name):
    assert reader(source) == name


def test_a_reader_in_a_compiled_library_is_found_by_its_name(write_module, tmp_path):
    source = "__version__ = '1'\ndef load_file(path): ...\nclass safe_open: ...\nclass File: ..."
    write_module("shelf", source, tmp_path / "site-packages")
    for name in ("load_file", "safe_open", "File"):
        assert reader(f"import shelf\ndef f(): shelf.{name}(path)") == name
        assert reader(f"from shelf import {name}\ndef f(): {name}(path)") == name


@pytest.mark.parametrize(
    "source",
    [
        "def f():\n    import scipy.special\n    return scipy.special.expit(0)",
        "def f(net): net.load_state_dict(state)",
        "def f(cell): return cell.load * np.mean(cell.read_count)",
        "def f(load, read): return [np.sum(load) + read for _ in 'open']",
        "def load_balance(x): return x\ndef f(x): return load_balance(x)",
        "def f():\n    with open(path, 'a') as log: log.write('load')",
        "def f(): print(1, file=path.with_suffix('.log').open(mode='w'))",
        "def f(w): np.save(path, w), json.loads('1'), pickle.loads(state['w'])",
        MODEL + "f = Net",
    ],
)
def test_ordinary_code_has_no_reader(source):
    assert reader(source) is None


def test_only_the_used_functions_of_an_own_module_count(write_module):
    source = "from numpy import load\ndef data(): return load('x')\ndef main(): data()\n"
    write_module("tools", source + "def top(x): return x")
    assert reader("import tools\ndef f(x): return tools.top(x)") is None
    assert reader("import tools\ndef f(): return tools.main()") == "load"


def test_a_warm_start_warns_whenever_it_loads(run, tmp_path):
    checkpoint = tmp_path / "latest.pt"

    def resumed():
        net = torch.nn.Linear(6, 3)
        net.load_state_dict(torch.load(checkpoint))
        return net

    torch.save(torch.nn.Linear(6, 3).state_dict(), checkpoint)
    first, _ = run(small(model=resumed))
    torch.save(torch.nn.Linear(6, 3).state_dict(), checkpoint)
    for _ in range(2):
        with pytest.warns(fl.InputWarning, match="model function.*load.*fresh=True") as caught:
            assert run([small(model=resumed), small(model=resumed, seed=1)])[1][0] >= 2
        assert len(caught) == 1 and caught[0].filename.endswith("conftest.py")
    assert run(small(model=resumed), fresh=True)[0]["loss"][0] != first["loss"][0]
