"""Device tables as people save them."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA

import fl_helpers as fl
from fl_helpers.user.files import devices as reader

INPUTS = DATA / "inputs"
pytestmark = pytest.mark.filterwarnings("ignore::fl_helpers.InputWarning")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def call(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fl.read_devices(path, **options)

    return call


@pytest.mark.parametrize(
    "name", ["devices.csv", "devices_excel_de.csv", "devices_unicode.txt", "devices_titled.csv"]
)
def test_the_same_table_however_it_was_saved(name):
    assert fl.read_devices(INPUTS / name).to_dict("list") == {
        "device": ["Zoë", "roof", "007", "gate"],
        "samples": [120, 1500, 40, 310],
        "distance": [4.5, 12.25, 19, 27.5],
    }


def test_percentages():
    assert fl.read_devices(INPUTS / "success_percent.csv")["success"].tolist() == [
        0.99,
        0.9,
        0.555,
        0.12,
    ]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad_success.csv", "line 3, column 'success': .* between 0 and 1"),
        ("bad_missing.csv", "line 3, column 'distance'"),
    ],
)
def test_bad_files_name_the_place(name, message):
    with pytest.raises(fl.InputError, match=f"{name}, {message}"):
        fl.read_devices(INPUTS / name)


AWKWARD = [
    "007",
    "NA",
    "nan",
    "1e5",
    "None",
    "=A1",
    "'=A1",
    "-1",
    "$x_",
    "#3",
    "# a",
    "a;b",
    "a,b",
    'a"b',
    "a\nb",
    "Zoë",
    "门",
]
names = st.one_of(st.sampled_from(AWKWARD), st.text("abcXYZ019_é", min_size=1, max_size=6))
rows = st.lists(
    st.tuples(names, st.integers(1, 10**7), st.integers(0, 10**6)),
    min_size=1,
    max_size=8,
    unique_by=lambda row: row[0],
)


@given(
    rows,
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.sampled_from([[], [["Survey of May"], []], [["# device", " distance", " samples"]]]),
    st.permutations(range(4)),
)
def test_round_trip_through_any_dialect(
    read, rows, separator, decimal, encoding, newline, case, title, order
):
    rows = [row for row in rows if not row[0].startswith("'")] or [("a", 1, 1)]
    swap = str.maketrans(".,", ",.") if decimal == "," else {}
    lines = [[case(" device "), case("samples"), case("distance (m)"), "note"]]
    lines += [
        [name, f"{n:,}".translate(swap), f" {r / 100:,.2f}".translate(swap), "x"]
        for name, n, r in rows
    ]
    text = io.StringIO()
    text.write("".join(separator.join(row) + newline for row in title))
    writer = csv.writer(text, delimiter=separator, lineterminator=newline, quoting=csv.QUOTE_ALL)
    writer.writerows([*([line[i] for i in order] for line in lines), [""] * 4])
    assert read(text.getvalue().encode(encoding)).values.tolist() == [
        [name, n, r / 100] for name, n, r in rows
    ]


@given(rows)
def test_round_trip_through_write_csv(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("out") / "devices.csv"
    table = pd.DataFrame(rows, columns=["device", "samples", "distance"]).assign(
        distance=lambda t: t["distance"] / 1000
    )
    fl.write_csv(table, path)
    assert fl.read_devices(path).values.tolist() == table.values.tolist()
    with path.open(encoding="utf-8-sig", newline="") as file:
        assert not any(cell.startswith(tuple("=+-@")) for row in csv.reader(file) for cell in row)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("device,samples,success (%)\na,5,90\nb,6,0.5", {"success": [0.9, 0.005]}),
        ("device,samples,distance [km]\na,5,0.02\nb,6,15 m", {"distance": [20, 15]}),
        ("name  n  distance_m\n a  5  2.5\n b  6  3", {"device": ["a", "b"], "distance": [2.5, 3]}),
        (
            "sep=;\nid;samples;distance\n1;1.500;4\n2;1 200;5",
            {"device": ["1", "2"], "samples": [1500, 1200]},
        ),
        (
            "# samples,distance\n5,2\n# a remark, with a comma\n6,3",
            {"device": ["1", "2"], "samples": [5, 6]},
        ),
        (
            ",device,samples,distance\n0,#1,5,2\n,device,samples,distance\n1,#2,6,3",
            {"device": ["#1", "#2"]},
        ),
        (
            "device,samples,distance,success\na,5,2,\nb,6,,50%",
            {"distance": [2, np.nan], "success": [np.nan, 0.5]},
        ),
    ],
)
def test_other_ordinary_files(read, text, expected):
    np.testing.assert_equal(read(text)[list(expected)].to_dict("list"), expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ('a,5,"1,500"', "line 2, column 'distance': '1,500' could be"),
        ("a,5,4,5", "line 2, column 4: the header has 3 columns"),
        ("a,5,2\n\na,6,3", "line 4, column 'device': 'a' names an earlier device"),
        ('"a\nb",5,2\nc,5,-1', "line 4, column 'distance': -1 must be"),
        ("a,5.5,2", "line 2, column 'samples': 5.5 is not a whole number"),
        ("a,5,NaN", "line 2, column 'distance': 'NaN' is not a number"),
        ("a,5,1_0", "'1_0' is not a number"),
        ("a,5,20%", "'20%' is not a number"),
        (",5,2", "line 2, column 'device': the value is missing"),
        ('a,5,2\n"b,6,3\nc,7,4', "line 3: a quote opens here"),
        ("a,5,2\n#b,6,3", "line 3, column 1: '#b' could be a name"),
        ("", "line 1: there are no rows"),
    ],
)
def test_wrong_or_ambiguous_rows(read, rows, message):
    with pytest.raises(fl.InputError, match=message):
        read(f"device,samples,distance\n{rows}\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"device,samples\na,1", "line 1, column 'distance'"),
        (b"samples,distance,Distance\n1,2,3", "two columns"),
        (b"samples,success (%)\n1,0.9", "says percent"),
        (b"samples,distance (mi)\n1,2", "unit 'mi'"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_wrong_files(read, content, message):
    with pytest.raises(fl.InputError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    text = "device;samples;distance\nŁódź;5;1,500"
    assert read(text.encode("cp1250"), encoding="cp1250", decimal=",").values.tolist() == [
        ["Łódź", 5, 1.5]
    ]
    with pytest.warns(fl.InputWarning, match="Windows-1252"):
        assert read(text.encode("cp1250"), decimal=".")["distance"][0] == 1500


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_DEVICES"])
def test_limits(monkeypatch, limit):
    monkeypatch.setattr(reader, limit, 3)
    with pytest.raises(fl.InputError, match="the limit is"):
        fl.read_devices(INPUTS / "devices.csv")


@pytest.mark.parametrize(
    "name", ["Крыша".encode("cp1251"), "屋顶".encode("gbk"), "Zoë ".encode() + b"\xe9"]
)
def test_other_code_pages_are_not_guessed(read, name):
    with pytest.raises(fl.InputError, match=r"line 2: .* pass encoding="):
        read(b"device,samples,distance\n" + name + b",5,2")


def test_a_row_of_totals_is_not_a_device(read):
    with pytest.warns(fl.InputWarning, match="line 4: this row of totals"):
        assert read("device,samples,distance\na,5,2\nb,6,3\nTotal,11,5")["device"].tolist() == [
            "a",
            "b",
        ]


def test_a_misspelt_success_column_is_pointed_out(read):
    with pytest.warns(fl.InputWarning, match="'Sucess' is not used"):
        read("samples,distance,Sucess\n5,2,0.3")
