"""The `check` command: from a table's columns to a report and an exit status."""

import json
import sys
import warnings
from argparse import Namespace
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..estimators.portmanteau import PortmanteauTest
from ..inference.diagnosis import Outcome
from ..inputs.cells import looks_like_date, looks_like_number, numbers, times
from ..inputs.files import Table, read_table


def _value_names(args: Namespace) -> list[str]:
    if args.column and (args.actual or args.predicted):
        raise ValueError("give --column, or --actual with --predicted, but not both")
    if args.order or args.seasonal_order:
        if args.predicted or len(args.column or []) > 1:
            raise ValueError("--order fits one series; name it with a single --column")
        return args.column or [args.actual] * bool(args.actual)
    if bool(args.actual) != bool(args.predicted):
        raise ValueError("--actual and --predicted go together")
    return args.column or [args.actual, args.predicted] * bool(args.actual)


def _only_numeric(table: Table, others: list[str]) -> str:
    names = [name for name in table.frame if name and name not in others]
    numeric = [n for n in names if any(map(looks_like_number, table.frame[n][:20].astype(str)))]
    if len(numeric) != 1:
        raise ValueError(f"say what to test with --column; the columns are {list(table.frame)}")
    return numeric[0]


def _order_by_dates(data: Any, table: Table, args: Namespace) -> Any:
    """Without --time, a column of dates still shows rows that are out of order, or a panel."""
    for name, cells in table.frame.items():
        with suppress(ValueError):
            if looks_like_date(str(cells.iloc[0])):
                dates = times(cells, args.date_format)
                if not dates.is_unique and not args.group:
                    table.notes.append(f"Column {name!r} repeats dates; for a panel, give --group.")
                elif not dates.is_monotonic_increasing:
                    return data.iloc[dates.argsort(kind="stable")]
                break
    return data


def _series(table: Table, names: list[str], args: Namespace) -> Any:
    """Return the values to test, indexed by their groups and times."""
    groups = [table.find(name) for name in args.group]
    time = args.time and table.find(args.time)
    names = [table.find(name) for name in names] or [_only_numeric(table, [*groups, time])]
    data = numbers(table.frame[names], args.decimal, table.semicolons)
    if args.predicted:
        data = (data.iloc[:, 0] - data.iloc[:, 1]).to_frame(" - ".join(names))
    data = data if time else _order_by_dates(data, table, args)
    levels = [table.frame.loc[data.index, name] for name in groups]
    for keys in levels:
        if (empty := keys.isna() | keys.astype(str).eq("")).any():
            raise ValueError(f"column {keys.name!r} is empty in row {empty.idxmax()}")
    if time:
        levels.append(times(table.frame[time], args.date_format))
    elif groups:
        levels.append(data.groupby(levels, observed=True).cumcount())
    else:
        return data.reset_index(drop=True)
    return data.set_axis(pd.MultiIndex.from_arrays(levels) if groups else levels[0])


def _diagnose(test: PortmanteauTest, data: Any, args: Namespace) -> Outcome:
    from ..adapters.arima_order import ArimaOrder

    model = None
    if args.order or args.seasonal_order:
        model = ArimaOrder(args.order or (0, 0, 0), args.seasonal_order or (0, 0, 0, 0))
    return test._diagnose(data, None, model, None)


def check(args: Namespace, options: dict[str, Any]) -> tuple[int, str]:
    """Return the exit status and what to print."""
    test, names = PortmanteauTest(**options), _value_names(args)
    test._settings()
    if args.html and Path(args.html).exists() and args.file != "-":
        with suppress(FileNotFoundError):
            if Path(args.html).samefile(args.file):
                raise ValueError("--html would overwrite the input file")
    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.simplefilter("ignore")  # the report holds those that matter
        wanted = [*names, *args.group, *filter(None, [args.time])]
        table = read_table(args.file, wanted, args.encoding)
        found = _diagnose(test, _series(table, names, args), args)
        test._adopt(replace(found, warnings=(*table.notes, *found.warnings)))
        if args.html:
            test.to_html(args.html)
    status = 0 if test.passed_ else 1 if test.pvalue_ <= test.p_threshold else 2
    if status == 2:
        print(f"sk-portmanteau: error: {found.warnings[-1]}", file=sys.stderr)
    report = json.dumps(test.to_dict(), allow_nan=False, indent=2) if args.json else test.summary()
    return status, report
