"""The starter: what its table promises to a reader who changes another part of the round."""

import re

import pytest
from notebook_runner import cells, run_notebook

import fl_helpers as fl

pytestmark = pytest.mark.slow

TEXT = "\n".join(cell.source for cell in cells("your_idea", "markdown"))
ROWS = re.findall(r'^\| \[`"(\w+)"`\].+\| `(.+)` \| `(.+)` \|$', TEXT, re.MULTILINE)


@pytest.fixture(scope="module")
def notebook():
    return run_notebook("your_idea").namespace


def test_the_table_has_a_row_for_each_part():
    assert [part for part, *_ in ROWS] == ["server", "client", "policy", "aggregation"]


@pytest.mark.parametrize(("part", "arguments", "result"), ROWS)
def test_a_row_of_the_table_is_the_papers_method(part, arguments, result, notebook):
    idea = eval(f"lambda {arguments}: ({result})", {"np": notebook["np"]})
    paper = notebook["baseline"]
    mine = notebook["replace"](paper, label="Mine", **{part: idea})
    if part == "policy":  # it uses its random numbers differently, so only the law is the same
        history = fl.history(notebook["replace"](mine, rounds=200))
        assert (history.groupby("round")["device"].nunique() == paper.blocks).all()
        assert history["device"].nunique() == paper.device_count
        assert history["q"].to_numpy() == pytest.approx(fl.history(paper)["q"][0])
    else:
        loss = fl.final(fl.run([paper, mine], 1, jobs=1, store=None), "loss")
        assert loss["Mine"][0] == pytest.approx(loss[paper.label][0], rel=1e-5)
