"""Opens the validators of releases 0.2 and 0.3, which were saved as objects of private classes.

Their verdicts and reports become today's plain data. Their tables are read again on first use.
"""

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.pickles import Retired
from .._core.results import Failure, Result, matters
from ..inputs.time_axis import TimeAxis
from . import accuracy, correction, forecasts, intervals, regression, results
from .causes import BIAS, PERSISTENCE, SEASON
from .read import read_backtest
from .table import Backtest, Columns

LEARNT_ANEW = (
    "This object was saved by release 0.3, so its correction was learnt anew from its backtest. "
    "Save it again to keep the new one."
)
#: Release 0.2 saved a cause as its sentence.
_CAUSES_OF_0_2 = {
    "errors known at the cutoff predict the next ones": PERSISTENCE,
    "errors repeat with the season": SEASON,
    "bias": BIAS,
    "": "",
}
#: Release 0.3 saved an effect as its phrase in the report.
_EFFECTS_OF_0_3 = {
    "the regressors": "exog",
    "the hour of the day": "hour",
    "the day of the week": "weekday",
    "the start or end of a month": "month_edge",
    "the month of the year": "month",
}

# Pickles of 0.3 look for these classes in modules that still exist. `OLD_NAMES` has the others.
for _module, _names in {
    accuracy: ["Accuracy"],
    correction: ["Ending", "LeftOutErrors", "Rule"],
    forecasts: ["Corrector"],
    intervals: ["Interval"],
    regression: ["Regression"],
    results: ["Profile"],
}.items():
    vars(_module).update(dict.fromkeys(_names, Retired))


def result_data(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the saved fields of a result."""
    known = {each.name for each in fields(results.BacktestResult)}
    data = {name: value for name, value in state.items() if name in known}
    saved = {name: vars(model) for name, model in state["models"].items()}
    if state.get("axis") is None:
        models = {name: _model(_as_in_0_3(model)) for name, model in saved.items()}
        return data | {"models": models, "gains": None}
    rules = {name: model["correction"].rule for name, model in saved.items() if model["correction"]}
    models = {name: _model(model) for name, model in saved.items()}
    return data | {"models": models, "gains": {name: _gain(rule) for name, rule in rules.items()}}


def _as_in_0_3(model: dict[str, Any]) -> dict[str, Any]:
    def converted(finding: Any) -> Result | Failure:
        if finding.obstacle:
            return Failure(finding.obstacle)
        cause = _CAUSES_OF_0_2[finding.cause]
        return Result(
            pvalue=finding.pvalue, threshold=0, removable_share=finding.share, cause=cause
        )

    overall = converted(model["overall"])
    failed = isinstance(overall, Failure)
    return model | {
        "series": list(map(converted, model["series"])),
        "failure": overall if failed else None,
        "pvalue": overall.pvalue,
        "removable_share": overall.removable_share,
        "cause": "" if failed else overall.cause,
    }


def _model(model: dict[str, Any]) -> dict[str, Any]:
    profile, series = model["profile"], model["series"]
    threshold, tolerance = model["threshold"], model["tolerance"]
    shares = np.array([each.removable_share for each in series])
    by_series = {
        "pvalue": [each.pvalue for each in series],
        "qvalue": model["qvalues"],
        "rejected": (model["qvalues"] <= threshold) & matters(shares, tolerance),
        "mae": profile.mae_by_series,
        "bias": profile.bias_by_series,
        "removable_share": shares,
        "n_cutoffs": profile.cutoffs_by_series,
        "cause": [each.cause if isinstance(each, Result) else "" for each in series],
        "obstacle": [each.reason if isinstance(each, Failure) else "" for each in series],
    }
    band = getattr(profile, "band", None)
    by_step = {
        "mae": profile.mae_by_step,
        "bias": profile.bias_by_step,
        "correlation": profile.correlation,
        "band": np.nan if band is None else band,
    }
    significant = bool(model["pvalue"] <= threshold)
    in_common = significant and matters(model["removable_share"], tolerance)
    return {
        "by_series": pd.DataFrame(by_series),
        "by_step": pd.DataFrame(by_step, profile.steps),
        **{name: getattr(profile, name) for name in ("mae", "bias", "bias_pvalue")},
        "intervals": [dict(vars(interval)) for interval in model.get("intervals", ())],
        **(vars(model["accuracy"]) if "accuracy" in model else {}),
        **{name: model[name] for name in ("pvalue", "removable_share", "cause")},
        "significant": significant,
        "rejected": bool(in_common or by_series["rejected"].any()),
        "obstacle": model["failure"].reason if model["failure"] else "",
    }


def _gain(rule: Any) -> dict[str, Any]:
    steps, before, after = rule.errors.values
    return {
        "share": rule.gain,
        "effects": tuple(_EFFECTS_OF_0_3[name] for name in rule.effects),
        "history": rule.history is not None,
        "steps": steps,
        "before": before,
        "after": after,
    }


def unread_table(X: Any, y: Any) -> dict[str, Any]:
    """Return what an old validator kept: the arguments of `fit`, or a table after `update`."""
    if not isinstance(X, Retired):
        return {"X": X, "y": y}
    frame, columns, axis = (vars(X)[name] for name in ("frame", "columns", "axis"))
    return {"X": frame, "y": None, "columns": dict(vars(columns)), "axis": asdict(axis)}


def read_unread(unread: dict[str, Any], columns: Columns, models: list[Any]) -> Backtest:
    """Read such a table, with the models that were found in it then."""
    if "columns" in unread:
        columns = Columns(**unread["columns"])
    if not isinstance(unread["X"], dict):
        columns = replace(columns, predicted=tuple(models))
    backtest = read_backtest(unread["X"], unread["y"], columns, models=models)
    return replace(backtest, axis=TimeAxis(**unread["axis"])) if "axis" in unread else backtest
