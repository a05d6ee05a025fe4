"""Every example runs, and every page of the docs prints what it shows."""

import doctest
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, series

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}
LOOSELY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
pytestmark = pytest.mark.filterwarnings("ignore")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("airline_search", r"rejected: autocorrelation at lag.*Winner.*Passed.*1961-12"),
        ("airline_pipeline", r"Rejected.*lag 12.*passed_ is True.*p = 0\.[1-9].*1961-12"),
        ("revise_a_model", r"Fit 1.*Rejected.*seasonal_order=\(0, 1, 1, 12\).*Passed"),
        ("retraining_loop", r"^2025-0[12].*retraining after positive bias.*Passed"),
        ("panel_monitor", r"^2024-0[56][^\n]*store 7 has positive bias[^\n]*\nAlarm in 1 of 50"),
        ("threshold_autoregression", r"Passed.*custom model"),
    ],
)
def test_examples(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(expected, capsys.readouterr().out, re.S)


@pytest.mark.parametrize(("challenger", "status"), [(50.0, 0), (60.0, 1), ("?", 2)])
def test_the_ci_step_sets_its_status_and_leaves_a_report(challenger, status):
    days = pd.date_range("2024-01-01", periods=150)
    table = {"date": days, "actual": 50 + series(), "champion": 52.0, "challenger": challenger}
    pd.DataFrame(table).to_csv("forecasts.csv", index=False)
    done = subprocess.run(
        ["sh", ROOT / "examples" / "ci_step.sh", "forecasts.csv"], env=ENVIRONMENT
    )
    assert done.returncode == status
    assert Path("comparison.html").exists() == (status < 2)


@pytest.mark.peers
def test_the_metrics_reach_mlflow(capsys, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    pytest.importorskip("mlflow")
    runpy.run_path(str(ROOT / "examples" / "mlflow_promotion.py"), run_name="__main__")
    assert re.search(r"Passed: .*less error.*passed = 1.0", capsys.readouterr().out, re.S)


def commands(page):
    """Yield each `$ command` of a page, with the output shown under it."""
    for block in blocks(page, "console"):
        for step in re.split(r"^\$ ", block, flags=re.M)[1:]:
            yield re.split(r"(?<!\\)\n", step, maxsplit=1)


def as_case(page):
    marks = [pytest.mark.peers] if page.name == "other-libraries.md" else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize(
    "page", [as_case(page) for page in PAGES if blocks(page, "pycon") or blocks(page, "console")]
)
def test_a_page_prints_what_it_shows(page):
    # Without their blank lines, outputs need no <BLANKLINE> marks.
    text = "\n".join(re.sub(r"\n\n+", "\n", block) for block in blocks(page, "pycon"))
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner(optionflags=LOOSELY).run(examples).failed == 0
    status = 0
    for command, shown in commands(page):
        # The first line restores `$?`, which a page may echo.
        script = f"(exit {status})\n{command}"
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(["sh", "-c", script], env=ENVIRONMENT, **output)
        status = done.returncode
        assert doctest.OutputChecker().check_output(shown, done.stdout, LOOSELY), done.stdout


def test_the_other_shell_blocks_name_scripts_that_exist():
    text = "".join(block for page in PAGES for block in blocks(page, "sh"))
    scripts = re.findall(r"(?:examples|tests)/\S+\.py", text)
    assert scripts
    assert [name for name in scripts if not (ROOT / name).exists()] == []


def test_the_benchmarks_can_be_imported():
    folder = ROOT / "tests" / "benchmarks"
    names = ", ".join(path.stem for path in folder.glob("*.py"))
    assert subprocess.run([sys.executable, "-c", f"import {names}"], cwd=folder).returncode == 0


def test_the_calibration_study_writes_its_page_and_resumes(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "examples" / "studies")
    flags = "--series", "1", "--jobs", "1", "--docs", "out", "--only", "sizes|sparse|pooling"
    monkeypatch.setattr(sys, "argv", ["calibration.py", *flags])
    pages = []
    for _ in range(2):
        runpy.run_path(str(ROOT / "examples" / "studies" / "calibration.py"), run_name="__main__")
        written = {path: path.stat().st_mtime_ns for path in Path(".study-cache").iterdir()}
        pages.append((Path("out/evidence/calibration.md").read_text("utf-8"), written))
    assert pages[0] == pages[1]
    assert "### ARFIMA" in pages[0][0]
    assert Path("out/evidence/calibration.png").exists()
