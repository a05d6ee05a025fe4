"""The steps of a pipeline: promote a challenger, publish forecasts, and monitor them."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from backtest.panels import at_cutoff, backtest_of, persistent

from sk_portmanteau import BacktestValidator, ResidualMonitor
from sk_portmanteau.cli.main import main

Y = persistent(12).round(2)
PAST, LATER = backtest_of(Y, flat=100.0, last=(100 + 0.6 * (at_cutoff(Y) - 100)).round(2))
LATER = LATER.drop(columns=["y", "cutoff"])
VALIDATOR = BacktestValidator().fit(PAST)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAST.to_csv("past.csv", index=False)
    LATER.to_csv("later.csv", index=False)


@pytest.fixture
def command(capsys):
    """Run a command line; return the status, and the JSON report or else the error."""

    def run(line):
        status = main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        return status, json.loads(out) if out else err

    return run


def read(path):
    return pd.read_csv(path, parse_dates=["ds"])


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9)


# check


@pytest.mark.parametrize("name", ["check", "correct"])
def test_every_parameter_of_the_validator_is_a_flag(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    flags = capsys.readouterr().out.split()
    for parameter in inspect.signature(BacktestValidator).parameters.keys() - {"test"}:
        assert f"--{parameter.replace('_', '-')}" in flags


def test_the_flags_reach_the_validator(command):
    table = PAST.assign(h=(PAST["ds"] - PAST["cutoff"]).dt.days, day=PAST["ds"].dt.day_name())
    table = table.drop(columns="cutoff").melt(["unique_id", "ds", "h", "day", "y"], var_name="who")
    table.to_csv("rows.csv", index=False)
    options = {"step": "h", "exog": "day", "model_column": "who", "max_windows": 4}
    options |= {"loss": "squared", "weight_by": "volume", "baseline": "flat"}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    status, report = command(f"check rows.csv {flags}")
    assert status == 0
    assert_same(
        *(
            pd.DataFrame(each["by_model"])
            for each in (report, BacktestValidator(**options).fit(table).to_dict())
        )
    )


@pytest.mark.parametrize("columns", [["date"], []])
@pytest.mark.parametrize(("challenger", "status"), [("good", 0), ("noisy", 1), ("blank", 2)])
def test_a_plain_file_is_held_against_its_baseline(command, columns, challenger, status):
    y = persistent(1, 200)[0]
    good = pd.Series(100 + 0.5 * (y - 100)).shift().fillna(100)
    noisy = good + np.random.default_rng(0).normal(0, 40, 200)
    table = pd.DataFrame({"sales": y, "old": 100.0, "good": good, "noisy": noisy, "blank": np.nan})
    dates = dict.fromkeys(columns, pd.date_range("2024", periods=200))
    table.assign(**dates).to_csv("plain.csv", index=False)
    flags = f"--actual sales --predicted {challenger}"
    found, report = command(f"check plain.csv {flags} --baseline old")
    assert found == status
    if challenger == "noisy":
        errors = table[["old", "noisy"]].sub(y, axis=0).abs().mean()
        assert f"{errors['noisy'] / errors['old']:.3g} times the error" in report["verdict"]
        report = command(f"check plain.csv {flags} --predicted old")[1]
        assert report["mae"] == pytest.approx(errors.to_dict())
        assert "far less than 'noisy'" in report["verdict"]


def test_actual_values_are_joined_from_another_file(command):
    PAST.drop(columns="y").to_csv("forecasts.csv", index=False)
    sales = PAST[["ds", "y", "unique_id"]].rename(columns=str.upper)
    sales = pd.concat([sales[3:], sales[:1].assign(UNIQUE_ID=77)]).sample(frac=1, random_state=0)
    sales.to_csv("sales.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    report = command("check forecasts.csv --actuals sales.csv --date-format %d.%m.%Y")[1]
    expected = BacktestValidator().fit(PAST.assign(y=PAST["y"][3:])).to_dict()
    assert_same(pd.DataFrame(report["by_model"]), pd.DataFrame(expected["by_model"]))
    assert "3 of 504 rows have no actual value in sales.csv, first 0, 2024-01-02" in str(
        report["warnings"]
    )
    assert "1 actual values in sales.csv have no forecast, first 77" in str(report["notes"])


def test_a_plain_file_takes_them_too(command):
    one = PAST[PAST["unique_id"] == 0].drop(columns=["cutoff", "unique_id"])
    one.to_csv("whole.csv", index=False)
    one.drop(columns="y").to_csv("part.csv", index=False)
    flags = "--time ds --actual y --predicted flat"
    joined = command(f"check part.csv {flags} --actuals whole.csv")[1]
    assert joined["results"] == command(f"check whole.csv {flags}")[1]["results"]


@pytest.mark.parametrize(
    ("sales", "message"),
    [
        (PAST.assign(unique_id=PAST["unique_id"] + 50), "no forecast has an actual value"),
        (pd.concat([PAST, PAST[:1].assign(y=1)]), "two values for 0, 2024-01-02"),
        (PAST.drop(columns="y"), "in sales.csv, there is no column 'y'"),
    ],
)
def test_actual_values_that_do_not_fit_are_refused(command, sales, message):
    sales.to_csv("sales.csv", index=False)
    status, error = command("check past.csv --actuals sales.csv")
    assert (status, message in error) == (2, True)


# correct


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize("method", ["correct", "combine"])
def test_it_writes_what_the_validator_returns(command, method, ending):
    flags = f"--level 80,95 --output out.{ending}" + " --combine" * (method == "combine")
    status, report = command(f"correct past.csv later.csv {flags}")
    assert (status, report["output"]["n_rows"]) == (0, len(LATER))
    found = read("out.csv") if ending == "csv" else pd.read_parquet("out.parquet")
    assert_same(found, getattr(VALIDATOR, method)(LATER, [80, 95]))


def test_other_cells_keep_their_text(command):
    later = LATER.assign(
        code="007", remark="a;b ", gap="NA", last=LATER["last"].map("{:.3f}".format)
    )
    later["last"] = later["last"].str.replace(".", ",")
    later.loc[:6, "unique_id"] = 99
    later = later.rename(columns={"flat": "Flat"})[::-1]
    later.to_csv("later.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
    report = command("correct past.csv later.csv --output out.csv")[1]
    assert "Left uncorrected: 7 forecasts" in report["warnings"][-1]
    given, found = (
        pd.read_csv(n, sep=";", dtype=str, na_filter=False) for n in ("later.csv", "out.csv")
    )
    assert found.drop(columns="Flat").equals(given.drop(columns="Flat"))
    assert found["Flat"][-7:].tolist() == ["100,0"] * 7
    numbers = found["Flat"][:-7].str.replace(",", ".").astype(float)
    np.testing.assert_allclose(numbers, VALIDATOR.correct(LATER)["flat"][:6:-1])


def test_percentages_periods_and_codes_stay_what_they_were(command):
    def monthly(table):
        times = {
            n: pd.PeriodIndex.from_ordinals(table[n].dt.day_of_year, freq="M")
            for n in table.filter(["ds", "cutoff"])
        }
        return table.assign(**times)

    monthly(PAST).to_parquet("past.parquet")
    monthly(LATER).to_parquet("later.parquet")
    command("correct past.parquet later.parquet --output out.csv")
    assert pd.read_csv("out.csv")["ds"][0] == "1973-09"
    LATER.assign(flat="100%", version="1.10").to_csv("later.csv", index=False)
    for ending in ("csv", "parquet"):
        command(f"correct past.csv later.csv --percent points --output out.{ending}")
    assert pd.read_csv("out.csv")["flat"].str.endswith("%").all()
    assert pd.read_parquet("out.parquet")["version"][0] == "1.10"


def test_parquet_keeps_its_types(command):
    count = pd.array([None, *[2**60 + 1] * (len(LATER) - 1)], "Int64")
    later = LATER.assign(count=count, kind=pd.Categorical(["a"] * len(LATER)))
    later.loc[:6, "unique_id"] = 99
    later.astype({"flat": "float32", "unique_id": "int16"}).to_parquet("later.parquet")
    status, report = command("correct past.csv later.parquet --output out.parquet")
    assert status == 0, report
    given, found = pq.read_table("later.parquet"), pq.read_table("out.parquet")
    assert found.schema.equals(given.schema)
    assert found.drop_columns("flat").equals(given.drop_columns("flat"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("later.csv --output later.csv", "overwrite the input"),
        ("later.csv --output link.csv", "overwrite the input"),
        ("later.csv --output out.csv --html out.csv", "the same file"),
        ("later.csv --output out.xlsx", "must end in"),
        ("later.csv --output out.csv --level 0.8", "in percent"),
        ("later.csv --output out.csv --level 99.9", "too small"),
        ("past.csv --output out.csv", "nothing can be corrected"),
        ("blank.csv --output out.csv", "no forecast of"),
        ("later.csv --output out.csv --html no/page.html", "folder does not exist"),
        ("none.csv --output out.csv", "cannot read"),
    ],
)
def test_a_run_that_fails_changes_no_file(command, line, message):
    Path("out.csv").write_text("yesterday's")
    LATER.assign(flat=np.nan, last=np.nan).to_csv("blank.csv", index=False)
    Path("link.csv").symlink_to("past.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, error = command(f"correct past.csv {line}")
    assert (status, message in error) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


# monitor


def feed(values, end="2024-06-30", name="feed.csv"):
    days = pd.date_range(end=end, periods=len(values))
    pd.DataFrame({"date": days, "y": 9.0, "f": 9 + np.array(values), "x": 1}).to_csv(
        name, index=False
    )


NOISE = np.random.default_rng(0).normal(size=60)
FIRST = "monitor feed.csv --state state.json --actual y --predicted f"
LATER_RUN = "monitor feed.csv --state state.json"


@pytest.mark.parametrize(("value", "reason"), [(np.nan, "has stopped"), (0.01, "constant")])
@pytest.mark.parametrize("strict", [False, True])
def test_a_broken_feed_is_a_strict_monitors_alarm_while_it_lasts(command, strict, value, reason):
    feed(NOISE)
    assert command(FIRST + " --period 100" + " --strict" * strict)[0] == 0
    feed([value] * 8, "2024-07-08")
    status, report = command(LATER_RUN)
    assert (status, reason in report["verdict"], report["period"]) == (strict, strict, 100)
    assert command(LATER_RUN + " --strict")[0] == command(LATER_RUN)[0] == 1
    feed(NOISE[:3], "2024-07-11")
    assert command(LATER_RUN)[0] == 0


def test_neither_a_retry_nor_a_stale_file_changes_a_strict_verdict(command):
    feed(np.r_[NOISE, [np.nan] * 4], name="first.csv")
    first = FIRST.replace("feed", "first") + " --strict"
    assert [command(first)[0] for _ in range(2)] == [0, 0]
    feed([np.nan] * 3, "2024-07-03")
    assert [command(line)[0] for line in (LATER_RUN, first)] == [1, 1]


def test_a_strict_monitor_alarms_if_nothing_follows_a_restart(command):
    feed(NOISE)
    assert command(FIRST + " --strict --restart-after 2024-06-30")[0] == 0
    assert command(LATER_RUN)[0] == 0
    feed([np.nan] * 9, "2024-07-09")
    assert command(LATER_RUN)[0] == 1


def test_a_date_in_the_future_is_not_fresh(command):
    feed(NOISE)
    command(FIRST)
    feed([1.0], "2204-07-01")
    assert command(LATER_RUN + " --max-age 2D")[0] == 1


def test_a_stale_file_is_an_alarm_by_the_clock(command):
    today = pd.Timestamp.now().normalize()
    feed(NOISE, today - pd.Timedelta(days=7))
    assert command(FIRST + " --max-age 9D")[0] == 0
    status, report = command(LATER_RUN + " --max-age 2D")
    assert (status, report["passed"], "more than 2D old" in report["verdict"]) == (1, False, True)
    assert command(LATER_RUN)[0] == 1
    assert command(LATER_RUN + " --max-age none")[0] == command(LATER_RUN)[0] == 0
    assert command(LATER_RUN + " --max-age 2")[0] == 2
    pd.Series(NOISE, name="e").to_csv("bare.csv", index=False)
    assert "needs errors with dates" in command("monitor bare.csv --state b.json --max-age 2D")[1]


def test_the_state_supplies_the_reading_flags_with_the_columns(command):
    Path("feed.csv").write_text("date,y,f\n01/02/2024,1,2\n02/02/2024,-,3\n")
    assert command(FIRST + " --time date --date-format %d/%m/%Y --missing=-")[0] == 0
    Path("feed.csv").write_text("date,y,f\n03/02/2024,-,2\n04/02/2024,5,3\n")
    assert command(LATER_RUN)[1]["n_points"] == 2
    assert command(FIRST + " --zero=-")[0] == 0
    assert json.loads(Path("state.json").read_text())["options"]["missing"] == ["-"]
    assert "other settings" in command(LATER_RUN + " --period 9")[1]


@pytest.mark.parametrize(
    ("values", "end", "passed"),
    [
        (np.r_[NOISE, [np.nan] * 7], "2024-06-30", True),
        (np.r_[NOISE, [np.nan] * 30], "2024-06-30", False),
        (np.r_[NOISE, [np.nan] * 30], pd.Timestamp.now().normalize() + pd.Timedelta(days=30), True),
        (np.zeros(30), "2024-06-30", False),
        (np.full(30, np.nan), "2024-06-30", False),
    ],
)
@pytest.mark.filterwarnings("ignore::sk_portmanteau.DiagnosticWarning")
def test_what_a_strict_monitor_makes_of_its_first_errors(values, end, passed):
    errors = pd.Series(values, pd.date_range(end=end, periods=len(values)))
    monitor = ResidualMonitor(strict=True).fit(errors)
    assert (monitor.passed_, not monitor.reason_) == (passed, passed)
    assert "<svg" in monitor.to_html() or "<img" in monitor.to_html()
    assert ResidualMonitor().fit(errors).passed_


@pytest.mark.filterwarnings("ignore::sk_portmanteau.DiagnosticWarning")
def test_a_series_that_ended_is_excused_by_a_restart():
    panel = pd.DataFrame({"a": NOISE, "b": np.r_[NOISE[:40], [np.nan] * 20]})
    monitor = ResidualMonitor(strict=True).fit(panel)
    assert monitor.by_series_["passed"].to_dict() == {"a": True, "b": False}
    assert monitor.alarm_time_ == 39
    assert monitor.restart("b").passed_
    assert "missing" in ResidualMonitor(strict=True).fit(panel.assign(b=np.nan)).reason_


# A folder of Parquet files


def write_folders():
    Path("past").mkdir()
    for i, rows in enumerate(np.array_split(PAST.index, 11)):
        PAST.loc[rows].to_parquet(f"past/part.{i}.parquet")
    PAST[:0].to_parquet("past/empty.parquet")
    Path("past/_SUCCESS").touch()
    Path("past/.part.0.parquet.crc").write_text("checksum")
    LATER.to_parquet("later", partition_cols=["unique_id"])


def test_a_folder_is_one_table_and_has_no_limit(command, monkeypatch):
    write_folders()
    monkeypatch.setattr("sk_portmanteau.cli.files.typed.MAX_PARQUET_CELLS", 10)
    assert "a folder of Parquet files may be larger" in command("check past/part.0.parquet")[1]
    monkeypatch.setattr("sk_portmanteau.cli.files.sources.MAX_BYTES", 10)
    status, report = command("correct past later --output out.parquet")
    assert (status, report["warnings"]) == (0, [])
    assert report["by_model"] == json.loads(json.dumps(VALIDATOR.to_dict()["by_model"]))
    assert_same(pd.read_parquet("out.parquet")[LATER.columns], VALIDATOR.correct(LATER))


def test_a_folders_names_keep_their_zeros_and_a_files_own_columns_count(command):
    for key, rows in PAST.groupby("unique_id"):
        Path(f"past/unique_id={key:03}").mkdir(parents=True)
        dropped = ["unique_id", *["last"] * (key == 0)]
        rows.drop(columns=dropped).to_parquet(f"past/unique_id={key:03}/data")
    report = command("check past --cutoff cutoff")[1]
    assert [row["model"] for row in report["by_model"]] == ["flat", "last"]
    assert "Some files lack the column 'last', first unique_id=000/data" in report["warnings"][0]
    assert "series '000'" in report["warnings"][1]


def test_a_column_that_only_some_files_have_is_written_back_unchanged(command):
    write_folders()
    Path("new/_id=0").mkdir(parents=True)
    LATER[:7].assign(ref=2**60 + 1).to_parquet("new/_id=0/a.parquet")
    LATER[7:].to_parquet("new/b.parquet")
    assert command("correct past new --output out.parquet")[0] == 0
    assert pq.read_table("out.parquet")["ref"].to_pylist() == [2**60 + 1] * 7 + [None] * 77


@pytest.mark.parametrize(
    ("stray", "line", "message"),
    [
        ("past/notes.txt", "check past --cutoff cutoff", "notes.txt, this is no Parquet file"),
        ("past/_delta_log", "check past --cutoff cutoff", "is a Delta Lake table"),
        ("none/_SUCCESS", "check none --cutoff cutoff", "has no Parquet file with any rows"),
        ("past/_note", "check past --cutoff cutoff --footer 1", "--footer is for a single file"),
        ("past/_note", "correct past later --output later/out.parquet", "lies in the folder later"),
    ],
)
def test_a_folder_that_would_be_misread_is_refused(command, stray, line, message):
    write_folders()
    Path(stray).parent.mkdir(exist_ok=True)
    Path(stray).write_text("text")
    status, error = command(line)
    assert status == 2
    assert message in error
