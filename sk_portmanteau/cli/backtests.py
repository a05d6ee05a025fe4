"""From the files of a backtest, and of the forecasts that follow it, to a validator's tables."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..backtest.roles import is_bound
from ..backtest.validator import TOLERANCE, BacktestValidator
from ..inputs.keys import key_text
from ..inputs.roles import FOLD
from ..inputs.tables import Table
from ..inputs.time_spellings import MISSING
from ..portmanteau.estimator import PortmanteauTest
from .columns import (
    blank_columns,
    check_labels,
    column_of_dates,
    found_or_explained,
    numeric_columns,
    reading_options,
    time_flags,
    with_actuals,
)
from .files.numbers import Options
from .files.reading import Request, open_sheet, read_columns
from .files.sheets import Sheet
from .flags import backtest_options, given_parameters

_ORIGINS = ("cutoff", "window_start", "step")
#: The columns that are added where a file has no times, and for --horizon.
_ROW = "row number"
_HORIZON = "--horizon"


class Layout(NamedTuple):
    """A backtest file's columns by kind, and the ``table`` that they gave, once it is read."""

    actual: str
    numbers: list[str]
    times: list[str]
    labels: list[str]
    table: Table | None = None


def fitted_validator(test: PortmanteauTest, args: Namespace) -> tuple[BacktestValidator, Layout]:
    """Fit to a file. Columns that no flag names have the names that statsforecast gives them."""
    if args.column:
        raise ValueError("a backtest has --actual and --predicted, not --column")
    if args.tolerance is None:
        test.set_params(tolerance=TOLERANCE)
    parameters = given_parameters(args, backtest_options())
    origins = [parameters[name] for name in _ORIGINS if name in parameters]
    time, warnings = time_flags(args)
    actual, options = args.actual or "y", reading_options(args)
    wanted = [*[actual] * (not args.actuals), *time, *origins, *args.group]
    wanted += [] if args.model_column else args.predicted
    with open_sheet(args.file, wanted, options) as sheet:
        if not args.actuals or len(sheet.matches(actual)) == 1:
            actual = found_or_explained(sheet, actual, "--actual")
        parameters = _with_the_files_names(sheet, parameters, time, args) | {"actual": actual}
        layout = _layout(sheet, parameters)
        numbers = layout.numbers if args.actuals else [actual, *layout.numbers]
        request = Request(numbers, layout.times, layout.labels, compared=_are_compared(parameters))
        table = read_columns(sheet, request, options)
    time, groups = parameters["time"], parameters["group"]
    check_labels(table.frame, [name for name in layout.labels if name not in (args.exog or ())])
    if len(time) > 1 and args.date_format:
        raise ValueError("--date-format cannot go with several --time columns in a backtest")
    if args.actuals:
        table = with_actuals(table, actual, groups, time, sheet, args)
    frame = table.frame
    if models := parameters.get("model_column"):
        if "baseline" in parameters:
            (parameters["baseline"],) = _spelled_as(frame[models], [parameters["baseline"]])
        parameters["predicted"] = _spelled_as(frame[models], parameters["predicted"] or ()) or None
    if not time:
        if args.command == "correct":
            raise ValueError("the files need a column of times; name it with --time")
        keys = [frame[name] for name in groups] or np.zeros(len(frame))
        frame, time = frame.assign(**{_ROW: frame.groupby(keys, observed=True).cumcount()}), [_ROW]
        sheet.notes.append("The rows count as consecutive, since no --time was given.")
    if not any(map(parameters.get, _ORIGINS)) and test.horizon != 1:
        frame, parameters["step"] = frame.assign(**{_HORIZON: test.horizon}), _HORIZON
        test.set_params(horizon=1)
    parameters |= {"time": time if len(time) > 1 else time[0], "group": groups or "unique_id"}
    read = Table(frame, notes=(*sheet.notes,), warnings=(*warnings, *sheet.warnings))
    return BacktestValidator(test, **parameters).fit(read), layout._replace(table=table)


def _with_the_files_names(
    sheet: Sheet, given: dict[str, Any], time: list[str], args: Namespace
) -> dict[str, Any]:
    """Return the parameters, with each column spelled as the file has it."""
    found = given | {
        name: sheet.find(given[name]) for name in (*_ORIGINS, "model_column") if name in given
    }
    if not any(name in given for name in _ORIGINS):
        usual = sheet.matches("cutoff") or sheet.matches(FOLD)
        found["cutoff"] = sheet.find(usual[0]) if usual else None
    is_plain = not any(map(found.get, _ORIGINS))
    if not time and is_plain and not sheet.matches("ds"):
        named = [args.actual or "y", *args.predicted, *args.group]
        time = list(filter(None, [column_of_dates(sheet, list(named))]))
        sheet.notes += [f"The time is in {name!r} (--time)." for name in time]
    else:
        time = [found_or_explained(sheet, name, "--time") for name in time or ["ds"]]
    # Where a column names each row's model, these may be values of that column.
    models = [*args.predicted, *filter(None, [given.get("baseline")])]
    if not args.model_column:
        models = list(map(sheet.find, models))
    if "baseline" in given:
        found["baseline"] = models[-1]
    if args.model_column and any(map(sheet.matches, args.predicted)):
        models = list(map(sheet.find, args.predicted))
    return found | {
        "time": time,
        "group": [sheet.find(name) for name in args.group or sheet.matches("unique_id")],
        "predicted": list(dict.fromkeys(models)) if args.predicted else None,
        "exog": [sheet.find(name) for name in dict.fromkeys(given.get("exog", ()))] or None,
    }


def _are_compared(parameters: dict[str, Any]) -> bool:
    """Whether all the numbers that are read are in the unit of the actual values."""
    others = ("exog", "step", "model_column")
    return bool(parameters["predicted"]) and not any(map(parameters.get, others))


def _layout(sheet: Sheet, parameters: dict[str, Any]) -> Layout:
    time, exog = parameters["time"], parameters["exog"] or []
    dated = [name for name in map(parameters.get, _ORIGINS[:2]) if name]
    # The validator reads folds, and parts of a time with the cutoffs that go with them.
    times = [] if len(time) > 1 else [*time, *(name for name in dated if name != FOLD)]
    candidates = [*numeric_columns(sheet), *blank_columns(sheet)]
    if parameters.get("baseline"):  # a challenger without one number must not go unseen
        candidates += [name for name in _void_columns(sheet) if name not in candidates]
    labels: list[Any] = [*parameters["group"], *time, *dated, parameters.get("model_column")]
    labels = [name for name in labels if name and name not in times]
    labels += [name for name in exog if name not in candidates]
    taken = [parameters["actual"], *times, *labels]
    numbers = [sheet.find(name) for name in candidates if name not in taken]
    named = [name for name in parameters["predicted"] or () if name in sheet.names]
    if named:
        numbers = [*named, *(n for n in numbers if n not in named and (is_bound(n) or n in exog))]
    # A column of the right kind is read even if its first cells do not show that.
    required = ["step"] if parameters.get("model_column") else ["step", "baseline"]
    numbers += [name for name in map(parameters.get, required) if name and name not in numbers]
    return Layout(parameters["actual"], numbers, times, labels)


def _void_columns(sheet: Sheet) -> list[str]:
    void = {*MISSING, "INF", "-INF"}
    return [
        str(n) for n, cells in sheet.top.items() if n and {str(c).upper() for c in cells} <= void
    ]


def _spelled_as(labels: pd.Series, keys: Any) -> list[Any]:
    """Write keys as a column of labels does, since one may have 7 where the other has "7"."""
    known = {key_text(label): label for label in labels.cat.categories}
    return [known.get(key_text(key), key) for key in keys]


def read_forecasts(
    sheet: Sheet, options: Options, layout: Layout
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Read the columns that the backtest had, and any further bounds.

    They get the backtest's names, and the second result maps those to this file's.
    """
    known = (*layout.numbers, *layout.times, *layout.labels)
    names = {name: sheet.find(name) for name in known if sheet.matches(name)}
    bounds = [n for n in numeric_columns(sheet) if is_bound(n) and n not in names.values()]
    numbers, times, labels = (
        [names[name] for name in kind if name in names]
        for kind in (layout.numbers, layout.times, layout.labels)
    )
    if not numbers:
        raise ValueError(f"there is none of the backtest's columns {layout.numbers}")
    assert layout.table is not None
    axis = layout.table.axis and layout.table.axis.settled()
    request = Request([*numbers, *bounds], times, labels, axis=axis)
    frame = read_columns(sheet, request, options).frame
    frame = frame.rename(columns={own: name for name, own in names.items()})
    for name in set(layout.labels) & set(frame):
        spelled = _spelled_as(layout.table.frame[name], frame[name].cat.categories)
        frame[name] = frame[name].cat.rename_categories(spelled)
    return frame, names
