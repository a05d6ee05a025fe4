"""From fitted estimators to a report, a page and an exit status."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..inputs.tables import Table
from ..reporting import html
from ..reporting.rendering import HEADER, Reports, plain, section_of
from ..reporting.report import FAR_WORSE, WHAT_TO_TRY, Listing, Report
from ..reporting.text import cell
from .status import COULD_NOT_TEST, PASSED, REJECTED, Exit

_COLUMN_FLAGS = ("column", "actual", "actuals", "predicted", "time", "group", "cutoff", "baseline")


def check_outputs(args: Namespace) -> None:
    """Refuse, before any work, to write over an input, or two things to one file."""
    inputs = [getattr(args, name, None) for name in ("file", "forecasts", "actuals")]
    outputs = {flag: path for flag in ("html", "output") if (path := getattr(args, flag, None))}
    targets = {flag: Path(path).expanduser() for flag, path in outputs.items()}
    for flag, target in targets.items():
        if not target.parent.is_dir():
            raise ValueError(f"--{flag} {target} cannot be written, as its folder does not exist")
        for source in (Path(path).expanduser() for path in inputs if path and path != "-"):
            if source.exists() and target.exists() and source.samefile(target):
                raise ValueError(f"--{flag} would overwrite the input file")
            if source.is_dir() and target.resolve().is_relative_to(source.resolve()):
                raise ValueError(
                    f"--{flag} lies in the folder {source}, which is read as one table"
                )
    if len({target.resolve() for target in targets.values()}) < len(targets):
        raise ValueError("--html and --output name the same file")


def _verdicts(test: Reports) -> pd.DataFrame | None:
    """Return the rows that ``passed_`` sums up: a backtest's models, or a panel's series."""
    return getattr(test, "by_model_", getattr(test, "by_series_", None))


def _is_untested(rows: pd.DataFrame) -> pd.Series:
    return rows.get("relative_to_baseline", rows["pvalue"]).isna()


def status_of(test: Reports) -> int:
    """Follow ``passed_``. Failing only by what could not be tested is no rejection."""
    if test.passed_:
        return PASSED
    rows = _verdicts(test)
    if rows is not None and rows["passed"][~_is_untested(rows)].all():
        return COULD_NOT_TEST
    return REJECTED


def _obstacle(test: Reports) -> str | None:
    """Say why a test has no verdict, if it has none."""
    rows = _verdicts(test)
    if rows is None or status_of(test) != COULD_NOT_TEST:
        return None
    untested = rows[_is_untested(rows)]
    kind = "models" if hasattr(test, "by_model_") else "series"
    return (
        f"{len(untested)} of {len(rows)} {kind} could not be tested; for "
        f"{untested.index.tolist()[0]!r}: {untested['reason'].iloc[0]}"
    )


def json_text(document: dict[str, Any]) -> str:
    """Write a report as strict JSON."""
    return json.dumps(document, allow_nan=False, indent=2)


def _source(args: Namespace) -> str:
    """Name the file, and the columns that were chosen from it."""
    chosen = [
        f"--{flag} {name}"
        for flag in _COLUMN_FLAGS
        for name in np.ravel(getattr(args, flag, None) or [])
    ]
    return " ".join(["standard input" if args.file == "-" else args.file, *chosen])


def report_of(test: Reports, args: Namespace) -> str:
    """Write any page that the output flags ask for, and return the text to print."""
    if args.html:
        html.page(section_of(test), args.html, source=_source(args))
    return json_text(test.to_dict()) if args.json else test.summary()


def publish(test: Reports, args: Namespace) -> Exit:
    """Report one fitted estimator as the output flags ask."""
    return Exit(status_of(test), report_of(test, args), _obstacle(test))


def publish_models(
    tests: dict[str, Reports], obstacles: dict[str, str], errors: dict[str, Table], args: Namespace
) -> Exit:
    """Report each model's verdict and ``errors``. ``obstacles`` says why some have no verdict."""
    statuses = {name: status_of(test) for name, test in tests.items()}
    statuses |= dict.fromkeys(obstacles, COULD_NOT_TEST)
    status = REJECTED if REJECTED in statuses.values() else max(statuses.values())
    sizes = _mean_errors(errors)
    verdict = _verdict(statuses) + _far_less_accurate(sizes, statuses)
    untested = {name: f"Could not be tested: {text}." for name, text in obstacles.items()}
    if args.html:
        _write_comparison(verdict, tests, obstacles, args)
    if args.json:
        models = {name: test.to_dict() for name, test in tests.items()}
        models |= {name: {"passed": False, "error": text} for name, text in obstacles.items()}
        fields = {"passed": status == PASSED, "verdict": verdict, "mae": plain(sizes.to_dict())}
        report = json_text({**HEADER, **fields, "models": models})
    else:
        texts = {name: str(test.summary()) for name, test in tests.items()} | untested
        listed = ", ".join(f"{name!r} {cell(size) or 'unknown'}" for name, size in sizes.items())
        top = f"{verdict}\nMean absolute error, on the rows that the models share: {listed}."
        report = "\n\n".join([top, *(f"== {name!r} ==\n{texts[name]}" for name in texts)])
    reasons = {name: _obstacle(test) for name, test in tests.items()} | obstacles
    error = next((f"model {name!r}: {text}" for name, text in reasons.items() if text), None)
    return Exit(status, report, error if status == COULD_NOT_TEST else None)


def _mean_errors(errors: dict[str, Table]) -> pd.Series:
    """Return each model's mean absolute error, least first. A model with no rows drops none."""
    sizes = pd.DataFrame(
        {name: table.frame.iloc[:, 0].abs().to_numpy() for name, table in errors.items()}
    )
    shared = sizes.dropna(axis=1, how="all").dropna().index
    return sizes.loc[shared].mean().sort_values(kind="stable")


def _far_less_accurate(sizes: pd.Series, statuses: dict[str, int]) -> str:
    """Noise cannot be predicted, so a noisy model passes."""
    best, least = sizes.index[0], sizes.iloc[0]
    far = [
        f"{name!r} ({cell(size)})"
        for name, size in sizes.items()
        if statuses[name] == PASSED and size > least and size >= FAR_WORSE * least
    ]
    if not far:
        return ""
    return (
        f" A pass is no proof of accuracy: {best!r} has a mean absolute error of {cell(least)}, "
        f"far less than {', '.join(far)}. To gate on accuracy, give --baseline."
    )


def _write_comparison(
    verdict: str, tests: dict[str, Reports], obstacles: dict[str, str], args: Namespace
) -> None:
    """Write one table of all the models, and then each one's own report, the failed ones first."""
    rows = [_compared(name, test._described()) for name, test in tests.items()]
    rows += [
        {"model": name, "passed": False, "rejected": False, "reason": text}
        for name, text in obstacles.items()
    ]
    table = pd.DataFrame(rows).sort_values(
        ["passed", "rejected", "mae"], ascending=[True, False, True]
    )
    sections = {name: section_of(tests[name]) for name in table["model"] if name in tests}
    name, first = next(iter(sections.items()))
    step = f"Model {name!r}. {first.report.lead[WHAT_TO_TRY]}"
    if obstacles and first.report.passed:
        step = "Fix or drop the models that could not be tested."
    report = Report(
        passed=bool(table["passed"].all()),
        headline=verdict,
        lead={WHAT_TO_TRY: step},
        listings=(Listing("Models", table.drop(columns="rejected")),),
    )
    html.page(html.Section(report), args.html, source=_source(args), models=sections)


def _compared(name: str, result: Any) -> dict[str, Any]:
    errors = np.concatenate([each.residuals.ravel() for each in result.tested])
    # A series may be untestable for being wrong by a constant, and the rest would flatter.
    is_whole = len(result.tested) == len(getattr(result, "series", [result]))
    return {
        "model": name,
        "passed": result.passed,
        "rejected": result.rejected,
        "pvalue": result.pvalue,
        "mae": np.nanmean(np.abs(errors)) if is_whole else np.nan,
        "bias": np.nanmean(errors) if is_whole else np.nan,
        "removable_share": result.removable_share,
        "reason": result.reason,
    }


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
