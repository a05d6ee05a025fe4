"""Holds each model against the one in service, which then decides the verdict."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .accidents import Accidents, row_text
from .accuracy import Loss, diebold_mariano, loss_ratio, units_of
from .results import BacktestResult, Comparison
from .table import MODEL, Backtest


def check_baseline(backtest: Backtest, baseline: Hashable) -> None:
    """Refuse a baseline that nothing can be compared with."""
    if baseline not in backtest.models:
        raise ValueError(
            f"the baseline {baseline!r} is not among the models {list(backtest.models)}; check its "
            "name, or list it in predicted"
        )
    if len(backtest.models) == 1:
        raise ValueError(f"there is no model to compare with the baseline {baseline!r}")
    if np.isnan(backtest.errors(baseline)).all():
        raise ValueError(f"the baseline {baseline!r} has no forecast with an actual value")


def against_baseline(
    result: BacktestResult, backtest: Backtest, baseline: Hashable, loss: Loss
) -> BacktestResult:
    """Give every model its comparison."""
    models = {
        name: replace(model, comparison=_compared(backtest, name, baseline, loss, result.tolerance))
        for name, model in result.models.items()
    }
    result = result.amended(models=models, baseline=baseline)
    # A broken challenger looks like no model, and the others would pass without it.
    for name, role in backtest.roles.items():
        if role.doubt and role.kind != MODEL and result.passed:
            raise ValueError(
                f"column {name!r} may be a challenger, though {role.doubt}. Name the models to "
                "compare with predicted= (--predicted)"
            )
    return result


def _compared(
    backtest: Backtest, name: Any, baseline: Any, loss: Loss, tolerance: float
) -> Comparison:
    """The units come from these two alone, so that no other model can change their verdict."""
    errors = np.array([backtest.errors(name), backtest.errors(baseline)])
    is_missing = np.isnan(errors)
    shared, skipped = ~is_missing.any(axis=0), is_missing[0] & ~is_missing[1]
    n_shared, n_skipped = int(shared.sum()), int(skipped.sum())
    if name == baseline:
        return Comparison(1.0, 1.0, 1.0, n_shared, 0, "")
    if not n_shared:
        return Comparison(
            np.nan, np.nan, np.nan, 0, n_skipped, "it shares no row with the baseline"
        )
    table, errors = backtest.take(np.flatnonzero(shared)), errors[:, shared]
    sizes = np.minimum(np.abs(errors), 1e100) ** loss.power
    counts, *sums = (np.bincount(table.series, each, len(table.keys)) for each in (None, *sizes))
    means = np.array(sums) / np.where(counts > 0, counts, np.nan)
    own, theirs = units_of(list(means), table, loss).scaled(loss.of_errors(errors), table)
    placed = table.placement
    one_sided = diebold_mariano(own - theirs, placed.starts, placed.ends, np.ones(n_shared))
    ratio, by_volume = loss_ratio(own, theirs), loss_ratio(*sizes)

    # Every series counts alike, so forecasts that explode in a few would hardly show.
    absurd = (
        backtest.once(Accidents.of, name).absurd & ~backtest.once(Accidents.of, baseline).absurd
    )
    reason = ""
    if not ratio <= 1 + tolerance:
        reason = "less accurate than the baseline"
    elif n_skipped:
        reason = (
            f"it lacks {n_skipped:,} of the baseline's forecasts, first that "
            f"{row_text(backtest, int(skipped.argmax()))}"
        )
    elif absurd.any():
        reason = f"its forecast {row_text(backtest, int(absurd.argmax()))} is absurd"
    n_more = int((~is_missing[0]).sum()) - n_shared
    pvalue = float(2 * np.minimum(one_sided, 1 - one_sided))
    return Comparison(ratio, by_volume, pvalue, n_shared, n_skipped, reason, n_more)
