"""Files as people save them, read to the right values."""

import bz2
import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from sk_portmanteau.cli.files import delimited, sources, typed
from sk_portmanteau.cli.files.numbers import Options
from sk_portmanteau.cli.files.reading import Request, open_sheet, read_columns

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "date": pd.date_range("2021-03-01", periods=60),
        "a": RANDOM.normal(0, 2000, 60).round(2),
        "b": RANDOM.normal(0, 2000, 60).round(2),
    }
)
CLEAN = TABLE.to_csv(index=False)
SUMS = f"{TABLE.a.sum():.2f},{TABLE.b.sum():.2f}\n"


@pytest.fixture(params=["whole", "pyarrow", "pandas"])
def read(request, tmp_path, monkeypatch):
    if request.param == "pandas":
        monkeypatch.setattr(delimited, "find_spec", lambda name: None)
    if request.param != "whole":
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 300)
        monkeypatch.setattr(delimited, "TAIL_BYTES", 300)
        monkeypatch.setattr(typed, "_JSON_BLOCK_ROWS", 16)

    def read(content, numbers=("a", "b"), times=("date",), labels=(), **options):
        path = tmp_path / "data"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with open_sheet(str(path), [*numbers, *times], Options(**options)) as sheet:
            wanted = Request(numbers, times, labels, compared=True)
            return read_columns(sheet, wanted, Options(**options)).frame

    return read


def spelled(spell, **options):
    return TABLE.assign(a=TABLE.a.map(spell), b=TABLE.b.map(spell)).to_csv(index=False, **options)


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def workbook(**sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for title, frame in sheets.items():
            frame.to_excel(writer, sheet_name=title, index=False, startrow=2)
    return file.getvalue()


def zipped(text):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("data.csv", text)
    return file.getvalue()


JSON_LINES = TABLE.to_json(orient="records", lines=True, date_format="iso")
TOTAL = pd.DataFrame([{"date": "Total", "a": 1.0, "b": 2.0}])
SAVED = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "bzip2 in small blocks": bz2.compress(CLEAN.encode(), 1),
    "zip": zipped(CLEAN),
    "json lines": JSON_LINES,
    "gzipped json lines": gzip.compress(JSON_LINES.encode()),
    "json records": TABLE.to_json(orient="records", date_format="iso", indent=1),
    "parquet": TABLE.set_index("date").to_parquet(),
    "xlsx": workbook(about=pd.DataFrame({"version": [1]}), data=pd.concat([TABLE, TOTAL])),
    "dollars": spelled(lambda x: f"${x:,.2f}"),
    "accounting": spelled(lambda x: f" $ ({-x:,.2f})" if x < 0 else f" $ {x:,.2f} "),
    "euros": spelled(lambda x: f"{european(x)}\u00a0€", sep=";"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "francs": spelled(lambda x: f"CHF {x:,.2f}".replace(",", "'")),
    "trailing minus": spelled(lambda x: f"{-x}-" if x < 0 else x),
    "percent": spelled(lambda x: f"{100 * x:.0f}%"),
    "exponents": spelled(lambda x: f"{x:.8E}"),
    "spaced quotes": CLEAN.replace("\n", ', "x"\n'),
    "zoned": TABLE.assign(
        date=TABLE.date.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ).to_csv(),
    "day first": TABLE.to_csv(date_format="%d/%m/%Y"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "blank rows": CLEAN.replace("\n2021-03-20", "\n,,\n\n2021-03-20") + ",,\n" * 3,
    "quotes": TABLE.assign(note='two\nlines, 5" long').to_csv(index=False),
    "stray quote": TABLE.assign(n="x").to_csv(index=False).replace("x", '5" pipe', 1),
    "named total": f"{CLEAN}Grand Total,{SUMS}",
    "total and mean": f"{CLEAN}Total,{SUMS}Average,1,2\n",
    "blank total": f"{CLEAN},{SUMS}",
    "foreign total": f"{CLEAN}Razem,{SUMS}",
    "footnote": f"{CLEAN}Source: the ledger,,\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_reads_like_the_clean_one(read, name):
    frame = read(SAVED[name])
    np.testing.assert_allclose(frame[["a", "b"]], TABLE[["a", "b"]], rtol=1e-14)
    assert frame["date"].tolist() == TABLE["date"].tolist()


def column(cells, delimiter=","):
    """Return a file whose column `a` has these cells in its middle, between zeros."""
    cells = ["0"] * 100 + cells + ["0"] * 100
    return pd.DataFrame({"t": range(len(cells)), "a": cells}).to_csv(index=False, sep=delimiter)


@pytest.mark.parametrize(
    ("cells", "delimiter", "options", "values"),
    [
        (["$1,200", "$995", "($35)", "$ -"], ",", {}, [1200, 995, -35, 0]),
        (["1,200", "1,200,300"], ",", {}, [1200, 1200300]),
        (["1,200", "0,300"], ",", {}, [1.2, 0.3]),
        (["1.035", "2.125"], "\t", {}, [1.035, 2.125]),
        (["1.035", "995"], "\t", {"decimal": ","}, [1035, 995]),
        (["12,34,567.5"], ",", {}, [1234567.5]),
        (["1", ".", "#N/A", ""], ",", {}, [1, np.nan, np.nan, np.nan]),
        (["-999", "-", "?"], ",", {"missing": ("-999", "?"), "zero": ("-",)}, [np.nan, 0, np.nan]),
        (["-999", "1"], ",", {"missing": ("-999",)}, [np.nan, 1]),
        (["12%", "12"], ",", {"percent": "points"}, [12, 12]),
        (["12%", "0.12"], ",", {"percent": "fraction"}, [0.12, 0.12]),
        (["0.00000000000000000000123"], ",", {}, [1.23e-21]),
    ],
)
def test_cells_have_their_values(read, cells, delimiter, options, values):
    frame = read(column(cells, delimiter), ["a"], ["t"], **options)
    np.testing.assert_array_equal(frame["a"][100:-100], values)
    assert frame["t"].tolist() == list(range(len(frame)))


@pytest.mark.parametrize(
    ("cells", "delimiter", "message"),
    [
        (["995", "1.035"], "\t", r"'1.035' in row 103.*--decimal"),
        (["995", "1,035"], ",", r"'1,035' in row 103.*--decimal"),
        (["2.125"], ";", r"'2.125' in row 102.*--decimal"),
        (["12%", "12"], ",", r"'12%' in row 102.*row 103.*--percent"),
        (["1", "-"], ",", r"'-' in row 103.*--missing='-' or --zero='-'"),
        (["$1", "€1"], ",", r"row 102.*row 103.*one unit"),
        (["1.5", "inf"], ",", "'inf' in row 103"),
        (["-(5)"], ",", "row 102, which is not a number"),
        (["1.5", "2.5", "1,5"], ";", "'1,5' in row 104"),
    ],
)
def test_an_unclear_cell_is_named_with_its_remedy(read, cells, delimiter, message):
    with pytest.raises(ValueError, match=message):
        read(column(cells, delimiter), ["a"], ["t"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(f",{TABLE.b[8]}", ""), "row 10 has 2 cells"),
        (CLEAN.replace(f",{TABLE.b[8]}", ",1,5"), "row 10 has 4 cells"),
        (CLEAN.replace("2021-03-09", ""), "no time in row 10"),
        (f"{CLEAN},5000,5000\n", "no time in row 62.*--footer 1"),
        (f"{CLEAN}Source: x\nPrinted today\n", "--footer 2"),
        (JSON_LINES[:-9], "row 60 is not one JSON object"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged"),
        (workbook(one=TABLE, two=TABLE), r"\['one', 'two'\]; give --sheet"),
    ],
    ids=range(8),
)
def test_a_broken_file_names_the_row(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_footer_or_a_sheet_can_be_stated(read):
    assert len(read(f"{CLEAN}Source: x\nPrinted today\n", footer=2)) == 60
    assert len(read(workbook(one=TABLE, two=TABLE[:9]), sheet="two")) == 9


def test_an_unlabelled_sum_is_a_total_in_two_columns_and_unclear_in_one(read):
    content = TABLE[["a", "b"]].to_csv(index=False) + SUMS
    assert len(read(content, times=())) == 60
    with pytest.raises(ValueError, match=r"row 62 the sum.*--footer 0"):
        read(content, ["a"], ())
    assert len(read(content, ["a"], (), footer=0)) == 61


@pytest.mark.parametrize("dated", [True, False])
def test_a_series_called_total_is_data(read, dated):
    panel = TABLE.assign(id=["North", "Total"] * 30)[["id", "a", "b", *["date"] * dated]]
    assert read(panel.to_csv(index=False), times=(), labels=["id"])["id"].tolist() == [*panel.id]


def test_a_remark_in_the_last_row_is_no_total(read):
    content = TABLE.assign(date=range(60), remark=[""] * 59 + ["all good"]).to_csv(index=False)
    assert len(read(content)) == 60


def test_a_late_date_settles_the_order_of_day_and_month(read):
    dates = pd.to_datetime([f"{2000 + i}-02-01" for i in range(59)] + ["2060-02-13"])
    content = TABLE.assign(date=dates).to_csv(index=False, date_format="%d/%m/%Y")
    assert read(content)["date"].tolist() == dates.tolist()


def test_the_limit_holds_for_what_a_file_unpacks_to(read, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="once unpacked, is larger than the limit"):
        read(gzip.compress(CLEAN.encode()))


def test_a_workbook_without_openpyxl_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="pip install openpyxl"):
        read(SAVED["xlsx"])
