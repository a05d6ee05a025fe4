"""Holds each model against the one in service, which then decides the verdict."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .accidents import Accidents
from .accuracy import Loss, diebold_mariano, loss_ratio, loss_sums, units_of
from .panel import BySeries, Marked, Panel, row_text
from .results import BacktestResult, Comparison
from .survey import Survey
from .table import MODEL, Backtest


def check_baseline(panel: Panel, baseline: Hashable) -> None:
    """Refuse a baseline that nothing can be compared with."""
    backtest = panel.outline
    if baseline not in backtest.models:
        raise ValueError(
            f"the baseline {baseline!r} is not among the models {list(backtest.models)}; check its "
            "name, or list it in predicted"
        )
    if len(backtest.models) == 1:
        raise ValueError(f"there is no model to compare with the baseline {baseline!r}")
    if not panel.once(Survey.of).errors[baseline].counts.any():
        raise ValueError(f"the baseline {baseline!r} has no forecast with an actual value")


def against_baseline(
    result: BacktestResult, panel: Panel, baseline: Hashable, loss: Loss
) -> BacktestResult:
    """Give every model its comparison."""
    models = {
        name: replace(model, comparison=_compared(panel, name, baseline, loss, result.tolerance))
        for name, model in result.models.items()
    }
    result = result.amended(models=models, baseline=baseline)
    # A broken challenger looks like no model, and the others would pass without it.
    for name, role in panel.outline.roles.items():
        if role.doubt and role.kind != MODEL and result.passed:
            raise ValueError(
                f"column {name!r} may be a challenger, though {role.doubt}. Name the models to "
                "compare with predicted= (--predicted)"
            )
    return result


def _compared(panel: Panel, name: Any, baseline: Any, loss: Loss, tolerance: float) -> Comparison:
    """The units come from these two alone, so that no other model can change their verdict."""
    survey = panel.once(Survey.of)
    n_errors = int(survey.errors[name].counts.sum())
    if name == baseline:
        return Comparison(1.0, 1.0, 1.0, n_errors, 0, "")
    by_series, skipped, absurd = panel.total(_on_shared_rows, name, baseline, loss)
    counts, *sums = by_series.T
    if not (n_shared := int(counts.sum())):
        return Comparison(
            np.nan, np.nan, np.nan, 0, skipped.count, "it shares no row with the baseline"
        )
    means = np.array(sums) / np.where(counts > 0, counts, np.nan)
    units = units_of(list(means), survey.varies, survey.sales, loss)
    cells = np.vstack(panel.total(loss_sums, [name, baseline], units, loss))
    origins, ends, n, own, theirs = cells[~np.isnan(cells[:, 3:5]).any(axis=1), :5].T
    one_sided = diebold_mariano(own - theirs, origins, ends, n)
    ratio, reason = loss_ratio(own, theirs), ""
    if not ratio <= 1 + tolerance:
        reason = "less accurate than the baseline"
    elif skipped:
        reason = f"it lacks {skipped.count:,} of the baseline's forecasts, first that {skipped}"
    elif absurd:  # every series counts alike, so forecasts that explode in a few would hardly show
        reason = f"its forecast {absurd} is absurd"
    pvalue = float(2 * np.minimum(one_sided, 1 - one_sided))
    return Comparison(
        ratio, loss_ratio(*sums), pvalue, n_shared, skipped.count, reason, n_errors - n_shared
    )


def _on_shared_rows(
    group: Backtest, name: Any, baseline: Any, loss: Loss
) -> tuple[BySeries, Marked, Marked]:
    """Return each series' count and two sums of losses, the skipped rows and the absurd ones."""
    errors = np.array([group.errors(name), group.errors(baseline)])
    is_missing = np.isnan(errors)
    shared = ~is_missing.any(axis=0)
    sizes = np.where(shared, np.minimum(np.abs(errors), 1e100) ** loss.power, 0)
    sums = np.column_stack([group.by_series(each, "sum") for each in (shared, *sizes)])
    absurd = group.once(Accidents.of, name).absurd & ~group.once(Accidents.of, baseline).absurd
    return (
        BySeries(group.positions, sums),
        Marked.of(group, is_missing[0] & ~is_missing[1], partial(row_text, group)),
        Marked.of(group, absurd, partial(row_text, group)),
    )
