"""From fitted estimators to a report, a page and an exit status."""

import json
from argparse import Namespace
from html import escape
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from .._version import __version__
from ..reporting.atomic import write_whole
from ..reporting.strict_json import SCHEMA_VERSION
from .status import COULD_NOT_TEST, PASSED, REJECTED, Result


class Fitted(Protocol):
    """What every test offers once it is fitted."""

    passed_: bool

    def summary(self) -> str: ...
    def to_dict(self) -> dict[str, Any]: ...
    def to_html(self, path: str | None = None) -> str: ...


def check_outputs(args: Namespace) -> None:
    """Refuse, before any work, a page that would replace the input."""
    paths = [Path(path).expanduser() for path in (args.html, args.file) if path and path != "-"]
    if len(paths) == 2 and all(path.exists() for path in paths) and paths[0].samefile(paths[1]):
        raise ValueError("--html would overwrite the input file")


def _verdicts(test: Fitted) -> pd.DataFrame | None:
    """Return the rows that ``passed_`` sums up: a backtest's models, or a panel's series."""
    return getattr(test, "by_model_", getattr(test, "by_series_", None))


def status_of(test: Fitted) -> int:
    """Follow ``passed_``. Failing only by what could not be tested is no rejection."""
    if test.passed_:
        return PASSED
    rows = _verdicts(test)
    if rows is not None and rows["passed"][rows["pvalue"].notna()].all():
        return COULD_NOT_TEST
    return REJECTED


def _obstacle(test: Fitted) -> str | None:
    """Say why a test has no verdict, if it has none."""
    rows = _verdicts(test)
    if rows is None or status_of(test) != COULD_NOT_TEST:
        return None
    untested = rows[rows["pvalue"].isna()]
    kind = "models" if hasattr(test, "by_model_") else "series"
    return (
        f"{len(untested)} of {len(rows)} {kind} could not be tested; for "
        f"{untested.index.tolist()[0]!r}: {untested['reason'].iloc[0]}"
    )


def _json(document: dict[str, Any]) -> str:
    return json.dumps(document, allow_nan=False, indent=2)


def report_of(test: Fitted, args: Namespace) -> str:
    """Write any page that the output flags ask for, and return the text to print."""
    if args.html:
        test.to_html(args.html)
    return _json(test.to_dict()) if args.json else test.summary()


def publish(test: Fitted, args: Namespace) -> Result:
    """Report one fitted estimator as the output flags ask."""
    return Result(status_of(test), report_of(test, args), _obstacle(test))


def publish_models(tests: dict[str, Fitted], obstacles: dict[str, str], args: Namespace) -> Result:
    """Report a verdict for each model. ``obstacles`` says why the others have none."""
    statuses = {name: status_of(test) for name, test in tests.items()}
    statuses |= dict.fromkeys(obstacles, COULD_NOT_TEST)
    status = REJECTED if REJECTED in statuses.values() else max(statuses.values())
    verdict = _verdict(statuses)
    if args.html:
        write_whole(Path(args.html).expanduser(), _page(verdict, tests, obstacles))
    if args.json:
        models = {name: test.to_dict() for name, test in tests.items()}
        models |= {name: {"passed": False, "error": text} for name, text in obstacles.items()}
        header = {"schema_version": SCHEMA_VERSION, "package_version": __version__}
        report = _json({**header, "passed": status == PASSED, "verdict": verdict, "models": models})
    else:
        texts = {name: str(test.summary()) for name, test in tests.items()}
        texts |= {name: f"Could not be tested: {text}." for name, text in obstacles.items()}
        report = "\n\n".join([verdict, *(f"== {name!r} ==\n{texts[name]}" for name in texts)])
    reasons = {name: _obstacle(test) for name, test in tests.items()} | obstacles
    error = next((f"model {name!r}: {text}" for name, text in reasons.items() if text), None)
    return Result(status, report, error if status == COULD_NOT_TEST else None)


def _verdict(statuses: dict[str, int]) -> str:
    sentences = []
    for status, word in {
        REJECTED: "Rejected",
        COULD_NOT_TEST: "Untested",
        PASSED: "Passed",
    }.items():
        names = [repr(name) for name in statuses if statuses[name] == status]
        if names:
            sentences.append(f"{word}: {', '.join(names)}.")
    return " ".join(sentences)


def _page(verdict: str, tests: dict[str, Fitted], obstacles: dict[str, str]) -> str:
    """Put the models' pages one under another, with the head of the first."""
    pages = {name: test.to_html() for name, test in tests.items()}
    bodies = {
        name: page.partition("<body>")[2].rpartition("<footer>")[0] for name, page in pages.items()
    }
    bodies |= {
        name: f"<p>Could not be tested: {escape(text)}.</p>" for name, text in obstacles.items()
    }
    first = next(iter(pages.values()))
    style = first.partition("</title>")[2].partition("<body>")[0]
    head = f"{first.partition('<title>')[0]}<title>{escape(verdict)}</title>{style}"
    sections = "".join(f"<h2>{escape(name)}</h2>{body}" for name, body in bodies.items())
    footer = first.rpartition("<footer>")[2]
    return f"{head}<body><h1>{escape(verdict)}</h1>{sections}<footer>{footer}"
