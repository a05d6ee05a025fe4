"""The `correct` command: fit to a backtest, correct or combine a file's forecasts, write them."""

import json
import warnings
from argparse import Namespace

import pandas as pd

from .._core.exceptions import DiagnosticWarning
from ..backtest.intervals import bounds_at
from ..backtest.validator import BacktestValidator
from ..portmanteau.estimator import PortmanteauTest, checked_test
from ..reporting.report import less_or_more
from ..reporting.text import printable
from .backtests import fitted_validator, read_forecasts
from .columns import other_sheet
from .files.writing import checked_target, write_table
from .flags import TEST_OPTIONS, given_parameters
from .results import check_outputs, json_text, report_of
from .status import PASSED, Exit


def run(args: Namespace) -> Exit:
    """Write the forecasts. That comes last, so a run that fails leaves any earlier output."""
    test = PortmanteauTest(**given_parameters(args, TEST_OPTIONS))
    checked_test(test)  # a wrong flag should not wait for a large file
    bounds_at(args.level)
    check_outputs(args)
    target = checked_target(args.output)
    validator, layout = fitted_validator(test, args)
    with other_sheet(args.forecasts, layout.times[:1], args) as (sheet, options):
        given, names = read_forecasts(sheet, options, layout)
        cells = sheet.cells()
        absent = _absent_models(validator, given)
        if len(absent) == len(validator.by_model_):
            raise ValueError(f"there is no forecast of the backtest's models, {absent}")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DiagnosticWarning)
            result = (validator.combine if args.combine else validator.correct)(given, args.level)
    remarks = [f"In {args.forecasts}: {text}" for text in (*sheet.warnings, *sheet.notes)]
    remarks += [str(each.message) for each in caught if each.category is DiagnosticWarning]
    if absent and not args.combine:
        remarks.append(f"{args.forecasts} has no forecasts of {', '.join(map(repr, absent))}.")
    given, result = (each.rename(columns=names) for each in (given, result))
    if args.combine:
        cells = cells.loc[result.index, [name for name in result if name in cells]]
    outcome = f"Wrote {len(cells):,} rows to {args.output}: {_changes(validator, absent, args)}."
    report = report_of(validator, args)
    write_table(target, cells, given.loc[result.index], result, sheet)
    if args.json:
        document = json.loads(report)
        output = {"path": args.output, "n_rows": len(cells), "outcome": outcome}
        document |= {"output": output, "warnings": [*document["warnings"], *remarks]}
        return Exit(PASSED, json_text(document))
    lines = map(printable, [outcome, *(f"Warning: {text}" for text in remarks)])
    return Exit(
        PASSED, "\n".join([*lines, "", "== The backtest, before any correction ==", report])
    )


def _absent_models(validator: BacktestValidator, given: pd.DataFrame) -> list[str]:
    """Return the models that have no column or no row, or only blank ones."""
    numbers = given.select_dtypes("float").drop(columns=validator.exog or [], errors="ignore")
    models = validator.by_model_.index
    if validator.model_column not in given:
        return [name for name in models if name not in numbers or numbers[name].isna().all()]
    rows = given[validator.model_column][numbers.notna().any(axis=1)]
    present = set(map(str, rows.unique()))
    return [name for name in models if not {str(name), str(name).partition(": ")[0]} & present]


def _changes(validator: BacktestValidator, absent: list[str], args: Namespace) -> str:
    gains = validator.by_model_["gain"].drop(absent)
    if args.combine and len(gains) > 1:
        text = f"the combination of {len(gains)} models"
        if pd.notna(validator.combined_gain_) and not absent:
            change = less_or_more(validator.combined_gain_)
            text += f", with {change} error than the best on left-out windows"
        return text
    return ", ".join(
        f"{name!r} corrected ({less_or_more(gain)} error on left-out windows)"
        if gain
        else f"{name!r} unchanged"
        for name, gain in gains.items()
    )
