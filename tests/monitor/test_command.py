"""The `monitor` command and its state, with real processes where they matter."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from support import ROOT, series

from sk_portmanteau import ResidualMonitor
from sk_portmanteau.cli.main import main

FLAGS = ["--state", "state.json", "--actual", "y", "--predicted", "f", "--time", "day"]
#: Runs the command, and kills it at the n-th file operation that touches the state or its draft.
KILLED = """
import os, signal, sys
from sk_portmanteau.cli.main import main
left = int(sys.argv[1])
def count_down(event, arguments):
    global left
    if event in ("open", "os.chmod", "os.rename") and "state.json" in str(arguments[0]):
        left -= 1
        if left == 0:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(count_down)
main(sys.argv[2:])
os.kill(os.getpid(), signal.SIGKILL)
"""
ERRORS = np.r_[series(150), 1.5 + series(100, seed=1)]
TABLE = pd.DataFrame({"day": pd.date_range("2024", periods=250), "y": 10 + ERRORS, "f": 10.0})


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pieces = {"old": TABLE[:150], "new": TABLE[150:200], "newer": TABLE[200:], "all": TABLE}
    for name, rows in pieces.items():
        rows.to_csv(f"{name}.csv", index=False)
    return tmp_path / "state.json"


def monitor(name, *flags):
    return main(["monitor", f"{name}.csv", *FLAGS, *flags])


def start(name):
    command = [sys.executable, "-m", "sk_portmanteau", "monitor", f"{name}.csv", *FLAGS]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def test_files_in_turn_give_what_python_gives(capsys):
    assert [monitor("old"), monitor("new"), monitor("newer")] == [0, 1, 1]
    capsys.readouterr()
    assert monitor("newer", "--json", "--html", "page.html") == 1
    report = json.loads(capsys.readouterr().out)
    expected = ResidualMonitor().fit(pd.Series(ERRORS, TABLE["day"])).to_dict()
    assert report["verdict"] == expected["verdict"]
    assert report["evidence"] == pytest.approx(expected["evidence"])


def test_a_panel_of_two_models_with_series_that_join(capsys):
    table = pd.concat([TABLE.assign(store=1), TABLE[100:].assign(store=2)]).assign(g=11.5)
    table[table["day"] < "2024-03"].to_csv("old.csv", index=False)
    table.to_csv("all.csv", index=False)
    flags = ["--group", "store", "--predicted", "g", "--json"]
    monitor("old", *flags)
    capsys.readouterr()
    assert monitor("all", *flags) == 1
    rows = json.loads(capsys.readouterr().out)["by_series"]
    counts = {tuple(row["series"]): row["n_points"] for row in rows}
    assert counts == {("f", "1"): 250, ("g", "1"): 250, ("f", "2"): 150, ("g", "2"): 150}
    monitor("all", *flags, "--restart-after", "2024-09-01", "--restart-series", "f,2")
    rows = json.loads(capsys.readouterr().out)["by_series"]
    assert sorted(row["n_points"] for row in rows) == [5, 150, 250, 250]


def test_a_restart_clears_the_alarm_and_may_be_repeated(state):
    assert monitor("all") == 1
    assert monitor("all", "--restart-after", "2024-08-30") == 0
    stored = state.read_bytes()
    assert monitor("all", "--restart-after", "2024-08-30") == 0
    assert state.read_bytes() == stored


def test_the_same_file_twice_changes_nothing(state):
    monitor("old")
    stored = state.read_bytes(), state.stat().st_mtime_ns
    assert start("old").wait() == 0
    assert (state.read_bytes(), state.stat().st_mtime_ns) == stored


def test_two_runs_at_once_lose_nothing(state):
    monitor("all")
    whole = state.read_bytes()
    state.unlink()
    monitor("old")
    before = state.read_bytes()
    with FileLock(".state.json.lock"):
        runs = [start("new"), start("newer")]
        for run in runs:
            assert "waiting for another run" in run.stderr.readline()
        assert state.read_bytes() == before
    assert [run.wait() for run in runs] == [1, 1]
    assert state.read_bytes() == whole


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_process_leaves_the_old_state_or_the_new(state):
    monitor("old")
    old = state.read_bytes()
    monitor("new")
    new = state.read_bytes()
    seen = []
    # The operations: the lock, reading, opening the draft, its mode, the rename, and none.
    for operation in (3, 4, 5, 99):
        state.write_bytes(old)
        command = [sys.executable, "-c", KILLED, str(operation), "monitor", "new.csv", *FLAGS]
        assert subprocess.run(command, capture_output=True).returncode == -signal.SIGKILL
        seen.append(state.read_bytes())
        assert monitor("new") == 1  # no lock or draft is in the way
        assert state.read_bytes() == new
    assert set(seen) == {old, new}


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (lambda text: text[:-50], [], "is damaged"),
        (lambda text: "", [], "is damaged"),
        (lambda text: "[1]", [], "is damaged"),
        (lambda text: text.replace('"errors":[', '"errors":[1,'), [], "checksum"),
        (lambda text: text.replace('version":2', 'version":3'), [], "schema_version 3"),
        (str, ["--period", "30"], "other settings: period=365, not period=30"),
        (str, ["--sp", "5"], "other settings"),
        (str, ["--horizon", "3"], "horizon=1, not horizon=3"),
        (str, ["--html", "state.json"], "would overwrite the state"),
        (str, ["--html", "no/folder.html"], "folder.html"),
    ],
)
def test_a_state_that_cannot_be_used_is_left_untouched(state, spoil, flags, message, capsys):
    monitor("old")
    state.write_text(text := spoil(state.read_text()))
    assert monitor("new", *flags) == 2
    assert message in capsys.readouterr().err
    assert state.read_text() == text


def test_a_real_process_exits_2_on_a_damaged_state(state):
    state.write_text("{")
    run = start("old")
    assert "damaged" in run.communicate()[1]
    assert (run.returncode, state.read_text()) == (2, "{")


def report(capsys, *arguments):
    capsys.readouterr()
    status = main(["monitor", *arguments, "--json"])
    printed = capsys.readouterr()
    return json.loads(printed.out) if status < 2 else printed.err


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_a_files_dates_are_used_without_being_told(spelling, capsys):
    table = TABLE.assign(day=TABLE["day"].dt.strftime(spelling))
    for name, rows in {"a": table[:152], "b": table[152:153], "c": table[153:]}.items():
        rows.to_csv(f"{name}.csv", index=False)
        found = report(capsys, f"{name}.csv", *FLAGS[:-2])
    assert found["verdict"] == report(capsys, "all.csv", *FLAGS[2:], "--state", "b.json")["verdict"]
    assert found["notes"] == ["The time is in 'day' (--time)."]
    TABLE[["y", "f"]].to_csv("bare.csv", index=False)
    assert "earlier errors had times" in report(capsys, "bare.csv", *FLAGS[:-2])


def test_a_state_that_counts_rows_goes_on_counting_them(capsys):
    TABLE[["y", "f"]][:150].to_csv("bare.csv", index=False)
    report(capsys, "bare.csv", *FLAGS[:-2])
    assert "start a new monitor (--state)" in report(capsys, "new.csv", *FLAGS[:-2])
    assert report(capsys, "all.csv", *FLAGS[:-2])["n_points"] == 250


def test_dates_that_repeat_are_not_taken_for_the_time(capsys):
    pd.concat([TABLE[:50]] * 2).to_csv("twice.csv", index=False)
    assert "give --group" in report(capsys, "twice.csv", *FLAGS[:-2])["warnings"][0]


def test_every_setting_survives_the_state_in_a_new_process(capsys):
    flags = ["--period", "year", "--horizon", "9", "--tolerance", "0.01", "--max-growth", "2"]
    command = [sys.executable, "-m", "sk_portmanteau", "monitor", "old.csv", *FLAGS, *flags]
    subprocess.run(command, check=True, capture_output=True)
    found = report(capsys, "all.csv", *FLAGS, *flags)
    whole = ResidualMonitor(period="year", horizon=9, tolerance=0.01, max_growth=2)
    expected = whole.fit(pd.Series(ERRORS, TABLE["day"])).to_dict()
    assert (found["period"], found["evidence"]) == (365, pytest.approx(expected["evidence"]))


def test_a_state_of_0_2_learns_of_gross_faults_and_is_rewritten(state, capsys):
    state.write_bytes((ROOT / "tests/data/release_0_2/monitor_state.json").read_bytes())
    months = pd.period_range("2023-05", periods=3, freq="M")
    pd.DataFrame({"id": "a", "month": months, "noise": -12.0}).to_csv("a.csv", index=False)
    found = report(capsys, "a.csv", "--state", "state.json", "--group", "id")
    assert found["verdict"].startswith("Alarm in 1 of 2 series, first in series 'a' at 2023-07")
    assert json.loads(state.read_text())["schema_version"] == 2


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root gives files away")
def test_the_state_and_its_lock_keep_their_owner(state):
    monitor("old")
    os.chown(state, 1234, 4321)
    monitor("new")
    for path in state.parent.glob("*state.json*"):
        assert (path.stat().st_uid, path.stat().st_gid) == (1234, 4321)


def test_of_several_columns_of_dates_none_is_guessed(capsys):
    TABLE.assign(trained="2023-12-31")[["trained", "day", "y", "f"]].to_csv("a.csv", index=False)
    assert report(capsys, "a.csv", *FLAGS[:-2])["notes"] == ["The time is in 'day' (--time)."]
    TABLE.assign(due=TABLE["day"]).rename(columns={"day": "made"}).to_csv("b.csv", index=False)
    assert (
        "give --time" in report(capsys, "b.csv", *FLAGS[2:-2], "--state", "b.json")["warnings"][0]
    )


def test_the_alarms_of_0_2_stand_and_its_deafness_ends(state, capsys):
    folder = ROOT / "tests/data/alarms_0_2"
    state.write_bytes((folder / "state.json").read_bytes())
    days = pd.date_range("2024-07-19", periods=30)
    pd.DataFrame({"id": "deaf", "day": days, "e": 2 + series(30).to_numpy()}).to_csv(
        "a.csv", index=False
    )
    expected = json.loads((folder / "alarms.json").read_text())
    for _ in range(2):  # the second run reads what the first has written
        rows = report(capsys, "a.csv", "--state", "state.json", "--group", "id")["by_series"]
        alarms = {
            row["series"]: [row["alarm_time"], row["reason"]] for row in rows if row["reason"]
        }
        assert alarms.pop("deaf")[1].startswith("positive bias")
        assert alarms == expected
