import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import ARIMA
from support import AIRLINE, log_airline, series

from sk_portmanteau import BacktestValidator, PortmanteauTest
from sk_portmanteau.cli.flags import TEST_OPTIONS
from sk_portmanteau.cli.main import main

Y = series(60).round(4)
TABLE = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=60), "résidu": Y})
CLEAN = TABLE.to_csv(index=False)
FLAGS = "--column", "résidu", "--time", "date"


def dated(form):
    return TABLE.to_csv(index=False, date_format=form)


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "semicolons": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted commas": TABLE.to_csv(index=False, decimal=","),
    "title": f"Forecast errors, March\nExported 2021\n\n{CLEAN}",
    "blank rows": CLEAN.replace("\n2021-04-01", "\n\n,\n2021-04-01") + "\n\n",
    "case": CLEAN.replace("date,résidu", " DATE , Résidu"),
    "day first": dated("%d/%m/%Y"),
    "month first": dated("%m/%d/%y"),
    "dots": dated("%d.%m.%Y"),
    "month names": dated("%d %b %Y").upper(),
    "compact": dated("%Y%m%d"),
    "serial days": TABLE.assign(date=range(44256, 44316)).to_csv(index=False),
    "newest first": TABLE[::-1].to_csv(index=False),
    "parquet": TABLE.set_index("date").to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them_give_the_librarys_result(run, name):
    expected = PortmanteauTest().fit(TABLE.set_index("date")).to_dict()
    status, report = run(SAVED[name], *FLAGS)
    assert (status, report["results"]) == (0, expected["results"])


@pytest.mark.parametrize(
    "content",
    [
        Y.to_csv(index=False, header=False),
        Y.rename("e").to_csv(index=False, sep=";", decimal=","),
        Y.to_csv(),
        TABLE[::-1].to_csv(index=False),
    ],
    ids=["bare", "decimal commas", "pandas", "newest first"],
)
def test_the_only_column_of_numbers_needs_no_name(run, content):
    assert run(content)[1]["pvalue"] == PortmanteauTest().score(Y)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (CLEAN.replace(str(Y[8]), "oops"), FLAGS, "'oops' in row 10"),
        (CLEAN.replace("2021-03-09", "soon"), FLAGS, "in row 10"),
        (CLEAN.replace("2021-03-09", "2021-03-08"), FLAGS, "duplicates"),
        (CLEAN.replace(str(Y[8]), "1,5"), FLAGS, "row 10 has 3 cells"),
        (TABLE[:12].to_csv(index=False, date_format="%d/%m/%Y"), FLAGS, "--date-format"),
        ("e\n" + '"1,234"\n567\n' * 9, (), "--decimal"),
        (CLEAN, ("--column", "error"), "no column 'error'"),
        (CLEAN, ("--actual", "résidu"), "go together"),
        (CLEAN, ("--method", "exact"), "method must be"),
        (CLEAN, ("--html", "no/such/folder.html"), "no/such/folder.html"),
        ("a,b\n1,2\n", (), "--column"),
        ("", (), "empty"),
        (b"PK\x03\x04", (), "workbook"),
        (b"PAR1 cut off", (), "Parquet"),
    ],
    ids=range(14),
)
def test_what_cannot_be_tested_is_one_line_and_status_2(run, content, flags, message):
    status, error = run(content, *flags)
    assert status == 2
    assert message in error
    assert error.count("\n") == 1


def test_in_one_column_a_blank_row_is_skipped_and_an_empty_cell_is_missing(run):
    saved = Y.mask(Y.index == 9).rename("e").to_csv(index=False)
    status, report = run(saved.replace(f"{Y[20]}\n", f"{Y[20]}\n  \n"), "--column", "e")
    assert (status, report["n_residuals"], report["n_missing"]) == (0, 59, 1)
    assert "Blank rows were skipped" in report["warnings"][0]


def test_actual_minus_predicted_is_rejected_with_a_page(run, tmp_path):
    table = pd.DataFrame({"y": series(ar=[0.7]) + 5, "made": 5.0}).to_csv(index=False)
    page = tmp_path / "report.html"
    status, report = run(table, "--actual", "y", "--predicted", "made", "--html", str(page))
    assert (status, report["blamed_lags"][0]) == (1, 1)
    assert report["verdict"] in page.read_text()


def test_order_fits_the_model_first(run):
    flags = "--time", "Period", "--order", "0,1,1", "--seasonal-order", "0,1,1,12"
    expected = PortmanteauTest().score(ARIMA(log_airline(), **AIRLINE).fit())
    assert run(log_airline().to_csv(), *flags)[1]["pvalue"] == expected


def test_a_panel_with_an_untestable_series_neither_passes_nor_is_rejected(run):
    def long(**members):
        return pd.concat(members, names=["id", "t"]).rename("e").to_csv()

    flags = "--group", "id", "--time", "t"
    assert run(long(a=Y, b=series(ar=[0.8])), *flags)[0] == 1
    assert run(long(a=Y, b=series(ar=[0.8])), *flags, "--order", "1,0,0")[0] == 0
    status, report = run(long(a=Y, b=Y * 0), *flags)
    assert (status, [row["passed"] for row in report["by_series"]]) == (2, [True, False])


@pytest.mark.parametrize("order", ["0,1,1", "1,0,0"])
def test_order_gives_one_result_in_any_units(run, order):
    y = 50 + series(ma=[-0.5]).cumsum()
    scales = (1, 1e-8, 1e3, 1e9)
    runs = [run((y * k).rename("y").to_csv(index=False), "--order", order) for k in scales]
    status, report = runs[0]
    for other_status, other in runs:
        assert other_status == status
        assert other["pvalue"] == pytest.approx(report["pvalue"], abs=0.005)
        assert other["residual_mean"] == pytest.approx(report["residual_mean"], abs=0.002)
        assert other["warnings"] == []


def test_trend_gives_the_model_a_drift(run):
    y = (0.2 + series(ar=[0.4])).cumsum().rename("y")
    expected = PortmanteauTest().score(ARIMA(y, order=(1, 1, 0), trend="t").fit())
    assert run(y.to_csv(), "--order", "1,1,0", "--trend", "t")[1]["pvalue"] == expected
    assert "for a drift" in run(y.to_csv(), "--order", "1,1,0", "--trend", "c")[1]
    assert "give --order" in run(y.to_csv(), "--trend", "t")[1]


def test_each_model_gets_a_verdict(run, tmp_path):
    y = series(ar=[0.7])
    table = pd.DataFrame({"y": y, "good": 0.7 * y.shift(), "bad": 0.0, "same": y}).to_csv()

    def check(*models, flags=()):
        return run(table, "--actual", "y", *(f"--predicted={name}" for name in models), *flags)

    page = tmp_path / "report.html"
    status, report = check("bad", "good", "same", flags=["--html", str(page)])
    assert (status, report["passed"]) == (1, False)
    assert report["models"]["good"] == check("good")[1]
    assert report["models"]["bad"] == check("bad")[1]
    assert "constant" in report["models"]["same"]["error"]
    assert page.read_text().count("<img") == 2
    assert check("good", "same")[0] == 2


def test_the_status_follows_the_verdict_not_the_pvalue(run):
    table = series(2000, ar=[0.15]).rename("e").to_csv()
    status, report = run(table, "--method", "asymptotic", "--tolerance", "0.1")
    assert (status, report["pvalue"] < 0.05) == (0, True)
    biased = (Y + 1).rename("e").to_csv()
    assert [run(biased, *flags)[0] for flags in ([], ["--bias"])] == [0, 1]


def test_a_flag_without_effect_is_named(run):
    flags = "--lags", "3", "--lags", "4", "--kernel", "daniell", "--sheet", "x"
    warnings = " ".join(run(CLEAN, *FLAGS, *flags)[1]["warnings"])
    for text in ("--lags was given twice", "kernel has no effect", "--sheet has no effect"):
        assert text in warnings


def test_overlapping_forecasts_point_to_the_cutoff(run):
    steps = [
        TABLE.assign(cutoff=TABLE.date, date=TABLE.date + pd.Timedelta(days=h)) for h in (1, 2)
    ]
    backtest = pd.concat(steps).to_csv(index=False)
    status, error = run(backtest, *FLAGS)
    assert (status, "--cutoff" in error) == (2, True)
    assert "--cutoff" in run(backtest, "--column", "résidu")[1]["warnings"][0]
    assert run(steps[0].to_csv(index=False), *FLAGS)[1]["warnings"] == []


def test_cutoff_tests_every_model_of_a_backtest(run):
    y = series(301, ar=[0.8]).to_numpy()
    ds = np.arange(1, 301)
    cutoff = (ds - 1) // 5 * 5
    frame = pd.DataFrame({"ds": ds, "cutoff": cutoff, "y": y[ds], "mean": 0.0})
    frame["ar"] = 0.8 ** (ds - cutoff) * y[cutoff]
    frame["ar-lo-80"] = frame["ar"] - 1
    status, report = run(frame.to_csv(), "--cutoff", "cutoff")
    assert (status, report["results"]) == (1, BacktestValidator().fit(frame).to_dict()["results"])
    renamed = frame.rename(columns={"y": "sales", "cutoff": "origin"}).to_csv()
    assert run(renamed, "--cutoff", "origin", "--actual", "sales", "--predicted", "ar")[0] == 0
    assert "--actual" in run(renamed, "--cutoff", "origin")[1]
    assert "not --column" in run(renamed, "--cutoff", "origin", "--column", "ar")[1]


def test_a_crash_is_not_a_rejection(run, monkeypatch):
    monkeypatch.setattr(PortmanteauTest, "_diagnose", lambda *args: 1 / 0)
    assert run(CLEAN) == (2, "sk-portmanteau: error: ZeroDivisionError: division by zero\n")


def test_a_file_past_the_limit_is_refused_unread(tmp_path, capsys):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(513 * 2**20)
    assert main(["check", file.name]) == 2
    assert "limit of 512 MB" in capsys.readouterr().err


def test_the_page_never_replaces_the_input(run, tmp_path):
    assert run(CLEAN, "--html", str(tmp_path / "data"))[0] == 2
    assert (tmp_path / "data").read_text() == CLEAN


def test_standard_input():
    command = [sys.executable, "-m", "sk_portmanteau", "check", "-", "--json"]
    done = subprocess.run(command, input=CLEAN.encode(), capture_output=True, check=True)
    assert json.loads(done.stdout)["passed"]


def test_help_imports_nothing_heavy():
    code = "import sys, sk_portmanteau.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "argparse" in loaded.split()
    assert not {"numpy", "pandas", "sktime", "numba"} & set(loaded.split())


def test_every_option_of_the_test_has_a_flag():
    missing = PortmanteauTest().get_params().keys() - TEST_OPTIONS.keys()
    assert missing == {"progress", "backend", "backend_params", "time", "group", "column"}


@pytest.mark.parametrize("flags", [[], ["--no-such-flag"]])
def test_output_that_cannot_be_written_never_reads_as_a_rejection(tmp_path, flags):
    np.savetxt(path := tmp_path / "errors.csv", series(), header="error", comments="")
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "sk_portmanteau", "check", path, *flags]
    assert subprocess.run(command, stdout=writer, stderr=writer).returncode == 2
    os.close(writer)
