"""Link records as they are kept: losses for successes, tables without samples, and traces."""

import numpy as np
import pandas as pd
import pytest

import fl_helpers as fl

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def written(tmp_path):
    def call(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_text(text, encoding=encoding)
        return tmp_path / "t.csv"

    return call


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("packet_loss", ["0.02", "0.10", "0.45"]),
        ("PER", ["2%", "10%", "45%"]),
        ("BLER (%)", [2, 10, 45]),
        ("packet_drop_percentage", [2, 10, 45]),
        ("outage probability", [0.02, 0.1, 0.45]),
        ("frameErrorRate", [0.02, 0.1, 0.45]),
        ("delivery failures [pct]", [2, 10, 45]),
    ],
)
def test_a_column_of_losses(written, name, values):
    table = pd.DataFrame({"samples": [9, 8, 7], "distance": [6, 12, 18], name: values})
    for source in (table, written(table.to_csv(index=False))):
        for columns in (None, {"success": name}):
            with pytest.warns(fl.InputWarning) as caught:
                fl.read_devices(source, columns=columns)
            assert f"columns={{'failure': {name!r}}}" in str(caught[0].message)
        read = fl.read_devices(source, columns={"failure": name})
        assert fl.schedule(read, 2)["U"].tolist() == pytest.approx([0.98, 0.9, 0.55])
        assert "success" not in fl.read_devices(source, columns={"failure": None})


@pytest.mark.parametrize("name", ["path loss (dB)", "pathLoss", "bytes per second"])
def test_other_losses_and_rates_are_not_failures(written, name):
    assert len(fl.read_devices(written(f"distance,{name}\n4,80\n9,95"))) == 2


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("id,drops\na,12", {"failure": "drops"}, "line 2, column 'drops': 12 must be .* write %"),
        ("id,drops\na,", {"failure": "drops"}, "line 2, column 'drops': the value is missing"),
        ("id,drops (%)\na,0.5", {"failure": 1}, "says percent"),
        ("id,drops\na,0.5", None, "the key is 'failure'"),
        ("ok,drops\n1,0", {"failure": "drops", "success": "ok"}, "both success and failure"),
    ],
)
def test_a_doubtful_column_of_losses_is_refused(written, text, columns, message):
    with pytest.raises(ValueError, match=message):
        fl.read_devices(written(text), columns=columns)


def test_a_table_may_lack_samples_but_a_note_above_it_is_no_header(written):
    assert fl.read_devices(written("device,distance\na,4")).values.tolist() == [["a", 4]]
    noted = written("distance,in metres\n\ndevice,samples,distance\na,5,4")
    assert fl.read_devices(noted).values.tolist() == [["a", 5, 4]]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("11,14,27\n0.9,1,0\n1,0.25,0.5", ["11", "14", "27"]),
        ("Link survey\n\nroof;Zoë;007\n0,9;1;0\n1;0,25;0,5\n;;", ["roof", "Zoë", "007"]),
        (",0,1,2\n0,0.9,1,0\n1,1,0.25,0.5", ["0", "1", "2"]),
        ('"a","b","c"\n"1",0.9,1,0\n"2",1,0.25,0.5', ["a", "b", "c"]),
        ("a\tb\tc\n90%\t100%\t0%\n100%\t25%\t50%", ["a", "b", "c"]),
        ("9.0e-01 1.0e+00 0.0e+00\n1.0e+00 2.5e-01 5.0e-01", [0, 1, 2]),
    ],
)
def test_the_same_trace_however_it_was_saved(written, text, names):
    trace = fl.read_trace(written(text, "utf-16"))
    assert trace.values.tolist() == [[0.9, 1, 0], [1, 0.25, 0.5]]
    assert trace.columns.tolist() == names


@pytest.mark.parametrize("kind", [bool, int])
@pytest.mark.parametrize("header", [True, False])
def test_a_trace_of_acknowledgements_keeps_every_row(written, rng, kind, header):
    heard = pd.DataFrame(rng.random((30, 3)) < 0.6, columns=[1, 2, 3]).astype(kind)
    trace = fl.read_trace(written(heard.to_csv(index=False, header=header)))
    np.testing.assert_array_equal(trace, heard)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("round,a,b\n1,1,1\n2,1,0", "line 3, column 'round': '2' is not between .* skip="),
        ("round,device,ok\n0,a,1\n0,b,0", "column 'device': 'a' is not a number.* pivot_table"),
        ("a,b\n1,1\n,0.5", "line 3, column 'a': the value is missing"),
        ("1.2,0.5\n1,1", "line 1, column '0': '1.2' is not between"),
        (",14,27\n0.9,1,1\n1,1,1", "line 1, column 0: the device has no name"),
        ("a,a\n1,1", "two columns have this name"),
        ("0,1\n1,1\n1,0", "could be names or values. Pass header="),
    ],
)
def test_a_faulty_trace_names_the_place(written, text, message):
    with pytest.raises(fl.InputError, match=message):
        fl.read_trace(written(text))


def test_the_cures_for_a_trace(written):
    assert fl.read_trace(written("round,a,b\n1,1,1\n2,1,0"), skip="round").shape == (2, 2)
    assert [len(fl.read_trace(written("0,1\n1,1"), header=h)) for h in (True, False)] == [1, 2]
