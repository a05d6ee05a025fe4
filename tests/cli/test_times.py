"""A file's times, and what stands between the file and them."""

import errno
import gzip
import json
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest

from sk_portmanteau.cli.main import main

E = np.random.default_rng(0).standard_normal(120)
HOURS = pd.date_range("2023-01-13", periods=120, freq="h")
QUARTERS = pd.period_range("1990Q1", periods=120, freq="Q")
DOTTED = "%d.%m.%Y %H:%M"


def spans(form, between, end=None):
    return HOURS.strftime(form) + between + (HOURS + pd.Timedelta("1h")).strftime(end or form)


@pytest.mark.parametrize(
    ("columns", "flags", "sp"),
    [
        ({"quarter": QUARTERS.quarter, "year": QUARTERS.year}, [], 4),
        ({"Year": QUARTERS.year, "Qtr": QUARTERS.strftime("Q%q")}, [], 4),
        ({"date": HOURS.strftime("%d/%m/%Y"), "hour": HOURS.hour}, [], 24),
        ({"Date": HOURS.strftime("%Y%m%d"), "Time": HOURS.strftime("%H:%M")}, [], 24),
        ({"when": spans(DOTTED, " - ")}, [], 24),
        ({"when": spans(DOTTED, " - ") + " (UTC)"}, [], 24),
        ({"when": spans("%d/%m/%Y %H:%M", " \u2013 ", "%H:%M")}, [], 24),
        ({"when": spans("%Y-%m-%dT%H:%MZ", "/")}, [], 24),
        ({"when": spans(DOTTED, " - ")}, ["--date-format", DOTTED], 24),
        ({"when": spans(DOTTED, " - ")}, ["--date-format", f"{DOTTED} - {DOTTED}"], 24),
        ({"when": HOURS.strftime("%d.%m.%Y - %H:%M")}, [], 24),
    ],
)
def test_time_in_parts_or_in_spans(run, columns, flags, sp):
    text = pd.DataFrame({**columns, "e": E})[::-1].to_csv(index=False)
    _, report = run(text, "--column", "e", *(f"--time={name}" for name in columns), *flags)
    _, expected = run(pd.DataFrame({"e": E}).to_csv(), "--column", "e", "--sp", str(sp))
    assert (report["sp"], report["pvalue"]) == (sp, expected["pvalue"])


@pytest.mark.parametrize(
    ("name", "numbers", "sp"),
    [
        ("ds", 45292 + np.arange(120), 7),
        ("Week", 45292 + 7 * np.arange(120), 52),
        ("timestamp", 45292 + np.arange(120) / 24, 24),
        ("step", 45292 + np.arange(120), 1),
        ("ds", 14400 + np.arange(120), 1),
        ("ds", 45292 + 1000 * np.arange(120), 1),
    ],
)
def test_a_spreadsheets_day_numbers_are_told_from_steps(run, name, numbers, sp):
    _, report = run(pd.DataFrame({name: numbers, "e": E}).to_csv(index=False), "--time", name)
    assert report["sp"] == sp
    assert any("day numbers, from 2024-01-01" in note for note in report["notes"]) == (sp > 1)


def test_a_backtest_in_day_numbers_is_that_in_dates(run):
    table = pd.DataFrame({"ds": np.arange(120), "y": E, "model": 0.0})
    table["cutoff"] = table["ds"] // 3 * 3 - 1
    reports = [
        run(
            table.assign(ds=spell(table["ds"]), cutoff=spell(table["cutoff"])).to_csv(index=False),
            "--cutoff",
            "cutoff",
        )[1]
        for spell in (lambda n: 45292 + n, lambda n: pd.to_datetime(n, unit="D", origin="2024"))
    ]
    assert reports[0].pop("notes") != reports[1].pop("notes")
    assert reports[0] == reports[1]


def test_a_monitor_remembers_day_numbers(tmp_path):
    command = [sys.executable, "-m", "sk_portmanteau", "monitor", "-", "--time", "ds"]
    command += ["--column", "e", "--state", tmp_path / "state.json"]
    for number in (45292, 45293):
        subprocess.run(command, input=f"ds,e\n{number},0.5\n", text=True, check=True)
    times = json.loads((tmp_path / "state.json").read_text())["times"]
    assert pd.to_datetime(times, unit="us").strftime("%F").to_list() == ["2024-01-01", "2024-01-02"]


def test_two_columns_that_are_no_parts_of_one_time_warn(run):
    text = pd.DataFrame({"made": HOURS, "due": QUARTERS, "e": E}).to_csv(index=False)
    _, report = run(text, "--column", "e", "--time", "made", "--time", "due")
    assert report["sp"] == 4
    assert "only due was used" in report["warnings"][0]


def test_a_format_with_a_part_twice_is_named(run):
    text = pd.DataFrame({"when": HOURS, "e": E}).to_csv(index=False)
    status, error = run(text, "--time", "when", "--date-format", "%Y-%m-%m")
    assert status == 2
    assert "names a part of the time twice" in error


def test_a_monitor_remembers_the_date_format(tmp_path):
    days = pd.date_range("2024-01-02", periods=3)
    command = [sys.executable, "-m", "sk_portmanteau", "monitor", "-", "--time", "day", "--json"]
    command += ["--column", "e", "--state", tmp_path / "state.json"]
    for cell, flags in zip(
        [*days[:2].strftime("%d/%m/%Y"), "2024-01-04"],
        [["--date-format", "%d/%m/%Y"], [], []],
        strict=True,
    ):
        subprocess.run(command + flags, input=f"day,e\n{cell},0.5\n", text=True, check=True)
    times = json.loads((tmp_path / "state.json").read_text())["times"]
    assert pd.to_datetime(times, unit="us").to_list() == days.to_list()


def test_parquets_periods_are_periods_in_a_new_process(tmp_path):
    pd.DataFrame({"e": E}, QUARTERS.rename("quarter")).to_parquet(tmp_path / "e.parquet")
    command = [sys.executable, "-m", "sk_portmanteau", "check", tmp_path / "e.parquet", "--json"]
    done = subprocess.run([*command, "--time", "quarter"], capture_output=True)
    assert json.loads(done.stdout)["sp"] == 4


def test_a_full_temporary_folder_is_not_blamed_on_the_file(run, monkeypatch):
    def refuse(self, chunk):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile.SpooledTemporaryFile, "write", refuse)
    status, error = run(gzip.compress(b"e\n1\n2\n"))
    assert status == 2
    assert "temporary folder" in error
    assert "damaged" not in error


def test_a_series_named_by_a_date_is_one_in_every_format(tmp_path):
    rows = pd.DataFrame({"cohort": HOURS[0], "t": [1, 2], "e": 0.5})
    rows[:1].to_csv(tmp_path / "first", index=False)
    rows[1:].to_json(tmp_path / "second", orient="records", date_format="iso")
    for name in ("first", "second"):
        flags = ["--group", "cohort", "--time", "t", "--state", str(tmp_path / "state.json")]
        assert main(["monitor", str(tmp_path / name), "--column", "e", *flags]) == 0
    assert len(json.loads((tmp_path / "state.json").read_text())["keys"]) == 1
