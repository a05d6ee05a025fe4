"""The `monitor` command: load the state, add a file's errors, report, and store the state."""

import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from .._core.atomic import copy_owner, write_whole
from ..inputs.keys import key_text
from ..inputs.tables import Table
from ..monitor.estimator import ResidualMonitor
from ..monitor.feed import age_alarms
from ..monitor.stored import from_content, to_json, verified
from .columns import read_errors
from .flags import MONITOR_OPTIONS, given_parameters
from .results import check_outputs, report_of
from .status import PASSED, REJECTED, Exit

_COLUMNS = ("column", "actual", "predicted")
#: These flags may change from run to run. The first two hold until then, and the others in the
#: runs that name no columns. A footer is left out, as it would drop new rows.
_ALARMS = ("strict", "max_age")
_READING = ("encoding", "sheet", "decimal", "date_format", "percent", "missing", "zero")


def run(args: Namespace) -> Exit:
    """Update the stored monitor. The state is written last, so a run that fails leaves it."""
    path = Path(args.state).expanduser().resolve()
    _check_flags(args, path)
    with _locked(path):
        stored = path.read_bytes() if path.exists() else None
        with _explained(path):
            content = {} if stored is None else verified(stored)
        options = content.get("options", {})
        args = _completed(args, content.get("settings", {}) | options)
        max_age = _age(args.max_age)
        parameters = given_parameters(args, MONITOR_OPTIONS)
        monitor = ResidualMonitor(**parameters, strict=bool(args.strict))
        settings = monitor._settings() | _watched(args)
        strict = settings.pop("strict")
        if stored is None:
            _restart(monitor.fit(_as_one_table(read_errors(args))), args)
        else:
            with _explained(path):
                monitor._adopt(from_content(content, settings, strict=strict))
            _restart(monitor, args)
            monitor.update(_as_one_table(read_errors(args, monitor._described().axis)))
        state = monitor._described()
        if max_age is not None:
            alarms = age_alarms(state, max_age, args.max_age) | (state.feed_alarms or {})
            monitor._adopt(replace(state, feed_alarms=alarms))
        report = report_of(monitor, args)
        options |= {name: getattr(args, name) for name in _READING if getattr(args, name)}
        options |= {name: getattr(args, name) for name in _ALARMS}
        text = to_json(state, settings, {name: each for name, each in options.items() if each})
        if text.encode() != stored:
            write_whole(path, text, draft_name=f".{path.name}.tmp")
    return Exit(PASSED if monitor.passed_ else REJECTED, report)


def _completed(args: Namespace, stored: dict[str, Any]) -> Namespace:
    """Take the flags that were not given from a state."""
    names = [*MONITOR_OPTIONS, *_ALARMS, "group"]
    if not any(getattr(args, name) for name in _COLUMNS):
        names += _COLUMNS + _READING
    absent = [name for name in names if getattr(args, name) in (None, []) and name in stored]
    return Namespace(**vars(args) | {name: stored[name] for name in absent})


def _age(text: str | None) -> pd.Timedelta | None:
    if text is None or text.lower() == "none":
        return None
    # pandas would take a bare number for nanoseconds, and 2m for minutes where months are meant.
    found = re.fullmatch(
        r"(\d+\.?\d*) ?(w|weeks?|d|days?|h|hours?|min|minutes?|s|seconds?)", text, re.I
    )
    if not found or not float(found[1]):
        raise ValueError(f"--max-age must be a time such as 90min, 6h, 2D or 5W; got {text!r}")
    unit = {"w": "W", "d": "D", "h": "h", "m": "min", "s": "s"}[found[2][0].lower()]
    return pd.Timedelta(float(found[1]), unit)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold the state's lock, which the system frees if the process dies. A second run waits."""
    lock_path = path.with_name(f".{path.name}.lock")
    lock = FileLock(lock_path)
    try:
        held = lock.acquire(timeout=0)
    except Timeout:
        text = f"sk-portmanteau: waiting for another run to release the lock {lock_path}"
        print(text, file=sys.stderr, flush=True)
        held = lock.acquire()
    with held:
        if path.exists():  # a lock that root made would shut the state's owner out
            copy_owner(path, lock_path)
        yield


def _watched(args: Namespace) -> dict[str, Any]:
    """Return the flags that say which errors a state is about."""
    lists = {name: sorted(set(getattr(args, name))) for name in ("column", "predicted")}
    return {**lists, "actual": args.actual, "group": args.group}


def _check_flags(args: Namespace, path: Path) -> None:
    check_outputs(args)
    ResidualMonitor(**given_parameters(args, MONITOR_OPTIONS))._settings()
    _age(args.max_age)
    if args.html and Path(args.html).expanduser().resolve() == path:
        raise ValueError("--html would overwrite the state")
    if not path.parent.is_dir():
        raise ValueError(f"there is no folder {path.parent} for the state")
    if path.exists() and not path.is_file():
        raise ValueError(f"the state {path} is not a file")
    if args.restart_series and not args.restart_after:
        raise ValueError("--restart-series needs --restart-after")


def _as_one_table(tables: dict[str, Table]) -> Table:
    """Make each model, or each column, a series of a panel. Keys are text in every format."""
    first = next(iter(tables.values()))
    columns = {
        name if table.frame.shape[1] == 1 else column: values
        for name, table in tables.items()
        for column, values in table.frame.items()
    }
    if len(columns) == 1:
        errors = first.frame.iloc[:, 0]
    else:
        errors = pd.concat(dict(sorted(columns.items())), names=["model"])
    index = errors.index
    if index.nlevels > 1:
        keys = [index.get_level_values(level).astype(str) for level in range(index.nlevels - 1)]
        index = pd.MultiIndex.from_arrays([*keys, index.get_level_values(-1)])
    return replace(first, frame=errors.set_axis(index))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Complete the error of a state that cannot be used."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"the state {path} {error}. It was left untouched; name another --state to start anew"
        ) from None


def _restart(monitor: ResidualMonitor, args: Namespace) -> ResidualMonitor:
    if not args.restart_after:
        return monitor
    series = None
    if args.restart_series:
        keys = monitor._described().keys
        by_text = {} if keys is None else {_spelled(key): key for key in keys}
        series = [by_text.get(_spelled(text), text) for text in args.restart_series]
    return monitor.restart(series, after=args.restart_after)


def _spelled(key: Any) -> str:
    return ",".join(map(key_text, key if isinstance(key, tuple) else key.split(",")))
