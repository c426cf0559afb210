"""Row labels in exported tables."""

import pandas as pd
import pytest

import fl_helpers as fl

TABLE = pd.DataFrame({"loss": [0.5, 0.25]})


@pytest.mark.parametrize(
    ("table", "first_row"),
    [
        (TABLE.set_axis(["mine", "theirs"]), '"mine",0.5'),
        (TABLE.set_axis(["=A1", "theirs"])["loss"], '"\'=A1",0.5'),
        (TABLE.set_axis([0.1, 0.2]), "0.1,0.5"),
        (TABLE.set_axis(pd.MultiIndex.from_tuples([(1, 2), (1, 3)])), "1,2,0.5"),
        (TABLE.rename_axis("round"), "0,0.5"),
        (TABLE, "0.5"),
        (TABLE[TABLE["loss"] < 0.3], "0.25"),
    ],
)
def test_row_labels_are_kept_and_row_numbers_are_not(tmp_path, table, first_row):
    fl.write_csv(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text(encoding="utf-8").splitlines()[1] == first_row
