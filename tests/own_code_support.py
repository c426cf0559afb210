"""Users' functions as they come: from a notebook's cell, or from a file."""

import linecache
import sys
import uuid
from importlib import import_module, invalidate_caches, reload

import numpy as np
from support import small

import fl_helpers as fl
from fl_helpers.running.prepared import PreparedExperiment

BOWLS = fl.quadratic_problem(np.full(8, 1 / 8), 2)


def cell(source, keep_source=True):
    """Run code as a notebook does, which keeps its source, or as `exec` does, which loses it."""
    name, namespace = f"<cell {uuid.uuid4()}>", {"__name__": "__main__"}
    if keep_source:
        linecache.cache[name] = (len(source), None, source.splitlines(keepends=True), name)
    exec(compile(source, name, "exec"), namespace)
    return namespace


def module_writer(tmp_path, monkeypatch):
    """A fixture that writes a module, and imports or reloads it."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def write(name, source, folder=tmp_path):
        folder.mkdir(exist_ok=True)
        (folder / f"{name}.py").write_text(source, encoding="utf-8")
        monkeypatch.syspath_prepend(folder)
        invalidate_caches()
        names.add(name)
        return reload(sys.modules[name]) if name in sys.modules else import_module(name)

    yield write
    for name in names:
        sys.modules.pop(name, None)


def key(**settings):
    return PreparedExperiment.of(small(**settings)).key


def convex(**settings):
    """The losses of two short convex trials."""
    return fl.run(small(BOWLS, success=1, **settings), 2, store=None)["loss"].tolist()
