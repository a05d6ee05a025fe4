"""Every example, and every code block of the README and the docs, runs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, log_airline, series

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}
pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_forecasts(ar):
    days = pd.date_range("2024-01-01", periods=150)
    table = {"date": days, "store": "north", "actual": 50 + series(ar=ar), "predicted": 50}
    pd.DataFrame(table).to_csv("forecasts.csv", index=False)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("airline_search", r"rejected: autocorrelation at lag.*Winner.*Passed.*1961-12"),
        ("retraining_loop", r"200: deployed.*400: kept the model of 200.*600: deployed"),
        ("panel_monitor", r"store\s+store 7 [^\n]*\nstore 23 [^\n]*\n$"),
        ("threshold_autoregression", r"Passed.*custom model"),
    ],
)
def test_examples(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out, re.S)


def test_the_ci_step_fails_the_build_and_leaves_a_report():
    write_forecasts([0.7])
    done = subprocess.run(
        ["sh", ROOT / "examples" / "ci_step.sh", "forecasts.csv"], env=ENVIRONMENT
    )
    assert done.returncode == 1
    assert "Rejected" in Path("residuals.html").read_text("utf-8")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks(page):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert any(
        "sk_portmanteau" in str(getattr(value, "__module__", "")) for value in names.values()
    )


def test_command_line_blocks():
    write_forecasts([])
    log_airline().rename("passengers").rename_axis("month").to_csv("airline.csv")
    commands = [b for page in PAGES for b in blocks(page, "sh") if b.startswith("sk-portmanteau")]
    assert commands
    for command in commands:
        assert subprocess.run(["sh", "-ec", command], env=ENVIRONMENT).returncode == 0


def test_the_other_shell_blocks_name_scripts_that_exist():
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    scripts = re.findall(r"(?:examples|tests)/\S+\.py", text)
    assert scripts
    assert [name for name in scripts if not (ROOT / name).exists()] == []


def test_the_calibration_study_writes_its_page_and_resumes(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples" / "studies")
    flags = "--series", "1", "--jobs", "1", "--docs", "out"
    monkeypatch.setattr(sys, "argv", ["calibration.py", *flags])
    pages = []
    for _ in range(2):
        runpy.run_path(str(ROOT / "examples" / "studies" / "calibration.py"), run_name="__main__")
        written = {path: path.stat().st_mtime_ns for path in Path(".study-cache").iterdir()}
        pages.append((Path("out/evidence/calibration.md").read_text("utf-8"), written))
    assert pages[0] == pages[1]
    assert "### ARFIMA" in pages[0][0]
    assert Path("out/evidence/calibration.png").exists()
