"""From a backtest to a verdict for each model and series: a map over groups of series, and a merge.

The first pass tests each series and returns sums. What they decide for the whole panel, such as the
shared regression and each series' unit, goes into a second pass, which measures with it.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.exceptions import UntestableError
from .._core.monte_carlo import resolution_warnings
from .._core.multiple_testing import each_series, remarks
from .._core.pvalues import fewest_for_sign_flips, simes
from .._core.results import Failure, Result, matters
from .._core.types import Array
from .._core.wording import counted, some_of
from .._core.workers import Workers, workers_of
from ..portmanteau.effects import joined, untested_warnings
from ..portmanteau.estimator import PortmanteauTest
from ..portmanteau.panel import SMALL_PANEL
from ..portmanteau.settings import Settings, checked_settings
from ..portmanteau.validator import unused_parameters, without_effect
from . import accuracy, shares, tests
from .accidents import Findings, accident_warnings, without_accidents
from .baseline import against_baseline, check_baseline
from .coverage import coverage_sums, coverages
from .grid import CUTOFF
from .layouts import SHOW_THE_ERROR
from .panel import BySeries, Panel, key_of, places_in
from .results import BacktestResult, ModelResult
from .roles import doubt_warnings
from .survey import ROWS_A_STEP, Survey, drawn, sampled
from .table import Backtest
from .tests import (
    FEWEST_WINDOWS,
    Block,
    SeriesTest,
    is_one_series_of_errors,
    level_of_lags,
    seasons_for,
)
from .windows import Windows, windows_of

#: Beyond so many series, those that clearly pass stop early, and so have coarser p-values.
_LARGE_PANEL = 1_000
#: Accidents can hide a fault if they hold this share of the squared error.
_CAN_HIDE = 0.25
_NO_FORECASTS = SeriesTest(reason="it has no forecasts")
_ONE_ORIGIN = "Where several cutoffs lie between the same two observations, only the last is used."
_FROM_THE_TABLE = ("horizon", "time", "group", "column", "model_df", "refit")
_FOR_ONE_SERIES = (
    "statistic",
    "method",
    "lags",
    "innovations",
    "kernel",
    "bandwidth",
    "multiplier",
    "residual_transform",
    "trim",
)


@dataclass(frozen=True)
class _Plan:
    """How a panel is judged. The ``workers`` run the tests of single series."""

    settings: Settings
    loss: accuracy.Loss
    workers: Workers
    needs_a_test: bool = True


def diagnose_backtest(
    panel: Panel, test: PortmanteauTest, loss: accuracy.Loss, baseline: Hashable = None
) -> BacktestResult:
    """Test every model, and compare them. With a ``baseline``, the comparison decides."""
    if baseline is not None:
        check_baseline(panel, baseline)
    backtest, survey = panel.outline, panel.once(Survey.of)
    is_large = len(backtest.keys) > _LARGE_PANEL
    settings = replace(checked_settings(test), horizon=1, model_df=None, large_panel=is_large)
    for text in resolution_warnings(settings.n_replicates, level_of_lags(settings)):
        raise ValueError(text)  # a pass would mean nothing
    plan = _Plan(settings, loss, workers_of(test, test.progress), baseline is None)
    evidence, tested, models = _judged(panel, plan)
    accidents, absurd_exog = panel.total(_accidents)
    about_accidents = list(accident_warnings(backtest.facts, accidents))
    for name, each in accidents.items():
        errors = survey.errors[name]
        model = replace(
            models[name],
            percent_bias=float(100 * errors.total / (errors.actual_total or np.nan)),
            has_a_total=bool(2 * survey.totals[0] > survey.totals[1]),
            accidents=each.description(backtest.facts, name),
        )
        can_hide = model.passed and each.share >= _CAN_HIDE
        again = _rejection_without_accidents(panel, name, model, plan) if can_hide else None
        if again and baseline is None:
            about_accidents.append(
                f"{name!r} is rejected once its outliers are left out, which would hide the "
                f"pattern: {model.accidents}."
            )
        models[name] = again or model

    blocks = max((each for each in evidence.values()), key=lambda each: each.n_errors).blocks
    pvalues = np.array([model.pvalue for model in models.values()])
    values = np.array([model.removable_share for model in models.values()])
    result = BacktestResult(
        pvalue=float(np.fmin.reduce(pvalues)),
        threshold=settings.threshold,
        tolerance=settings.tolerance,
        removable_share=float(np.fmax.reduce(values)),
        table={"model": list(models), "value": values, "pvalue": pvalues},
        source=f"{_coverage(blocks)}; {_season_text(blocks, settings)}",
        null_text=_null_text(blocks, settings),
        seed=settings.seed,
        warnings=(
            *_unused(test, settings, evidence),
            *(_warnings(backtest, evidence, tested) if baseline is None else ()),
            *about_accidents,
            *map(str, filter(None, absurd_exog.values())),
        ),
        notes=(*backtest.notes, *_notes(survey)),
        keys=backtest.keys,
        models=models,
        layouts=_layouts(blocks),
        bias_tested=settings.bias,
        loss=loss.name,
        is_sparse=loss.is_sparse,
        by_volume=loss.by_volume,
    )
    if baseline is not None:
        result = against_baseline(result, panel, baseline, loss)
    passed = {name: model.passed for name, model in result.models.items()}
    return result.amended(warnings=(*doubt_warnings(backtest.roles, passed), *result.warnings))


def _judged(
    panel: Panel, plan: _Plan
) -> tuple[dict[Any, "_Evidence"], dict[Any, "_Tested"], dict[Any, ModelResult]]:
    """Run both passes."""
    found = panel.total(_first_pass, plan.settings, workers=_workers_for(panel, plan))
    evidence = {
        name: each._replace(blocks=sorted(each.blocks.values(), key=lambda block: block.first))
        for name, each in found.items()
    }
    tested = {name: _tested(panel, name, each, plan) for name, each in evidence.items()}
    failures = [each.overall for each in tested.values() if isinstance(each.overall, Failure)]
    if len(failures) == len(tested) and plan.needs_a_test:
        raise UntestableError(failures[0].reason)
    squares, standings = _measured(panel, evidence, tested, plan)
    models = {
        name: _model_result(each, tested[name], squares[name], standings[name], plan.settings)
        for name, each in evidence.items()
    }
    return evidence, tested, models


def _workers_for(panel: Panel, plan: _Plan) -> Workers | None:
    """Tests of single series run mostly in Python, so only they gain from processes."""
    survey = panel.once(Survey.of)
    n_windows = survey.n_rows / len(survey.steps) / len(panel.outline.keys)
    are_tested = n_windows >= fewest_for_sign_flips(level_of_lags(plan.settings))
    return plan.workers if are_tested or plan.workers.dispatch or plan.workers.width == 1 else None


def _accidents(group: Backtest) -> tuple[dict[Any, Findings], dict[Any, Any]]:
    scaling = group.facts.covariates.scaling
    findings = {name: Findings.of(group, name) for name in group.models}
    return findings, scaling.absurd_values(group) if scaling else {}


def _rejection_without_accidents(
    panel: Panel, name: Hashable, model: ModelResult, plan: _Plan
) -> ModelResult | None:
    """Test a model that passed again, since its accidents may have hidden a fault."""
    try:
        again = _judged(without_accidents(panel, name), plan)[2][name]
    except UntestableError:
        return None
    if not again.rejected:
        return None
    sizes = {column: model.by_series[column] for column in ("mae", "bias", "n_cutoffs")}
    verdict = ("pvalue", "removable_share", "cause", "significant", "rejected")
    return replace(
        model,
        by_series=again.by_series.assign(**sizes),
        **{field: getattr(again, field) for field in verdict},
    )


# The first pass, and its merge


class _Evidence(NamedTuple):
    """What some series say of one model: each one's test, and sums over their errors."""

    results: Any
    blocks: Any
    by_series: Any
    by_step: pd.DataFrame
    intervals: list[pd.DataFrame]

    @property
    def n_errors(self) -> float:
        return self.by_series[:, 2].sum()

    @property
    def n_cutoffs(self) -> Array:
        return self.by_series[:, 4].astype(int)


def _first_pass(group: Backtest, settings: Settings) -> dict[Any, _Evidence]:
    found, facts = {}, group.facts
    for name in group.models:
        layouts = windows_of(group, name)
        blocks: dict[bytes, Block] = {}
        for windows in layouts:
            effects = facts.covariates.of_windows(settings.predictors, group, windows)
            for key, block in tests.blocks_of(
                windows, group.positions, effects, settings, alone=facts.n_series == 1
            ):
                blocks[key] = blocks[key] + block if key in blocks else block
        by_series, by_step = accuracy.error_sums(layouts, len(group.keys))
        found[name] = _Evidence(
            BySeries(group.positions, _each_alone(group, layouts, settings)),
            blocks,
            BySeries(group.positions, by_series),
            by_step,
            coverage_sums(group, name),
        )
    return found


def _each_alone(group: Backtest, layouts: list[Windows], settings: Settings) -> Array:
    found = np.fromiter(repeat(_NO_FORECASTS), object, len(group.keys))
    labels = group.origins if group.origin_kind == CUTOFF else group.times
    for windows in layouts:
        stacked = group.facts.n_series > SMALL_PANEL
        results = tests.results_by_series(windows, labels, settings, stacked=stacked)
        found[windows.series] = np.fromiter(results, object, len(results))
    return found


def _again(
    group: Backtest, name: Hashable, positions: Array, settings: Settings
) -> dict[int, list[SeriesTest]]:
    part = group.part(places_in(group, positions))
    results = _each_alone(part, windows_of(part, name), settings) if len(part.rows) else ()
    return {i: [result] for i, result in zip(part.positions.tolist(), results, strict=True)}


# One p-value for a model


class _Tested(NamedTuple):
    """A model's test, each series', and whether the pooled tests found something."""

    overall: Result | Failure
    series: list[SeriesTest]
    qvalues: Array
    bias_pvalue: float
    in_common: bool


def _tested(panel: Panel, name: Hashable, evidence: _Evidence, plan: _Plan) -> _Tested:
    settings, blocks, n_series = plan.settings, evidence.blocks, len(evidence.results)

    def test(positions: list[int], n_replicates: int) -> list[SeriesTest]:
        if n_replicates == settings.n_replicates:
            return evidence.results.tolist()
        more = replace(settings, n_replicates=n_replicates)
        found = panel.total(_again, name, np.array(positions), more, workers=plan.workers)
        return [found[position][0] for position in positions]

    # The pooled tests may take the other half of the level.
    series, qvalues = each_series(
        test, n_series, settings.n_replicates, settings.threshold, share_of_level=0.5
    )
    bias_pvalue = tests.bias_pvalue(blocks, alone=n_series == 1) if blocks else np.nan
    pooled = tests.pooled_result(tests.pools_of(blocks), bias_pvalue, settings)
    alone = _strongest_series(series, qvalues, settings)
    overall: Result | Failure
    if pooled and alone and _one_series_can_decide(blocks, qvalues, settings):
        pvalue = simes([pooled.pvalue, alone.pvalue])
        overall = replace(min(pooled, alone, key=lambda each: each.pvalue), pvalue=pvalue)
    else:
        overall = pooled or alone or Failure(_obstacle(panel, name, blocks, series, settings))
    if isinstance(overall, Result):
        if settings.predictors:
            overall = _with_predictors(overall, tests.predictor_pvalues(blocks), settings)
        qvalues = np.maximum(qvalues, overall.pvalue)  # no series fails in a model that passes
    return _Tested(overall, series, qvalues, bias_pvalue, bool(pooled and pooled.significant))


def _strongest_series(
    series: list[SeriesTest], qvalues: Array, settings: Settings
) -> Result | None:
    """Return the result of the series that stands out most, with the smallest q-value."""
    if np.isnan(qvalues).all():
        return None
    strongest = series[int(np.nanargmin([each.pvalue for each in series]))]
    return Result(
        pvalue=float(np.nanmin(qvalues)),
        threshold=settings.threshold,
        removable_share=strongest.removable_share,
        tolerance=settings.tolerance,
        cause=strongest.cause,
    )


def _one_series_can_decide(blocks: list[Block], qvalues: Array, settings: Settings) -> bool:
    """Whether some series has the windows to be rejected alone, among so many."""
    level = settings.threshold / (2 * int((~np.isnan(qvalues)).sum()))
    return max(map(_most_windows, blocks)) >= fewest_for_sign_flips(level)


def _most_windows(block: Block) -> int:
    return max(group.n_windows for group in block.windows.groups)


def _with_predictors(result: Result, pvalues: dict[str, float], settings: Settings) -> Result:
    """Join the tests of the predictors that the settings add."""
    result = replace(result, warnings=untested_warnings(settings.predictors, pvalues))
    if not pvalues:
        return result
    cause = min(pvalues, key=pvalues.__getitem__)
    return replace(
        result,
        pvalue=joined(result.pvalue, simes(pvalues.values())),
        cause=cause if pvalues[cause] < result.pvalue else result.cause,
    )


def _obstacle(
    panel: Panel, name: Hashable, blocks: list[Block], series: list[SeriesTest], settings: Settings
) -> str:
    """Say why no test can reject: mostly, how many cutoffs there are and how many are needed."""
    if not blocks:
        return "there are no forecasts with an actual value"
    longest = max(blocks, key=_most_windows)
    needed = fewest_for_sign_flips(level_of_lags(settings))
    # A panel needs two series with enough windows, unless none has.
    enough = [block for block in blocks if _most_windows(block) >= FEWEST_WINDOWS]
    if sum(block.n_series for block in enough or blocks) > 1:
        needed = FEWEST_WINDOWS
    if _most_windows(longest) >= needed:
        if not any(sums["varying"] for block in blocks for sums in block.sums):
            return "the errors are the same in every window"
        reasons = Counter(each.reason for each in series if each.reason != _NO_FORECASTS.reason)
        return reasons.most_common(1)[0][0]
    # Only every so many windows starts after the one before has ended.
    windows = longest.windows
    steps = windows.steps[windows.steps <= max(windows.spacing, windows.steps[0])]
    skip = int(np.ceil(steps[-1] / windows.spacing))
    needed = max((needed - 1) * skip + 1, len(windows.cutoffs) + 1)
    count = (
        f"too few cutoffs for any test to reject at p_threshold={settings.threshold:g}: the "
        f"backtest has {len(windows.cutoffs)}, and at least {needed} are needed"
    )
    if failed := panel.outline.models[name].failed_folds:
        return f"{failed} (to see why, {SHOW_THE_ERROR}), which leaves {count}"
    survey = panel.once(Survey.of)
    if n_missing := survey.errors[name].n_missing:
        return f"{n_missing:,} of its {survey.n_rows:,} rows lack a value, which leaves {count}"
    return f"{count}. Run the backtest with more windows"


# The second pass: the removable shares and the comparison


def _measured(
    panel: Panel, evidence: dict[Any, _Evidence], tested: dict[Any, _Tested], plan: _Plan
) -> tuple[dict[Any, shares.Squares | None], dict[Any, accuracy.Standing]]:
    """Return each tested model's squared errors by series, and how each model stands."""
    settings, survey, n_series = plan.settings, panel.once(Survey.of), len(panel.outline.keys)
    samples = {
        name: sampled(panel, drawn(panel, name, ROWS_A_STEP * len(survey.steps)))
        for name, each in tested.items()
        if isinstance(each.overall, Result)
    }
    alone = {
        name: (tested[name].qvalues <= settings.threshold) | (n_series == 1) for name in samples
    }
    found = panel.each(
        lambda name: _of_sample(samples[name], name, tested[name], settings), samples
    )
    squares = {name: own for name, (_, own) in found.items() if own}
    shared = {name: regression for name, (regression, own) in found.items() if not own}
    names = [name for name, each in evidence.items() if each.blocks]
    may_lead = accuracy.contenders(np.array([evidence[name].n_errors for name in names]))
    units = accuracy.Units(np.ones(n_series))
    if len(names) > 1:
        leading = [
            accuracy.mean_losses(evidence[name].by_series, plan.loss)
            for name in compress(names, may_lead)
        ]
        units = accuracy.units_of(leading, survey.varies, survey.sales, plan.loss)
    parts, losses = panel.total(_second_pass, settings, shared, alone, names, units, plan.loss)
    squares |= {name: shares.Squares.joined(each) for name, each in parts.items()}
    standings = accuracy.compare(names, np.vstack(losses), may_lead)
    return dict.fromkeys(tested) | squares, dict.fromkeys(tested, accuracy.Standing()) | standings


def _of_sample(
    sample: Backtest, name: Hashable, tested: _Tested, settings: Settings
) -> tuple[shares.SharedRegression | None, shares.Squares | None]:
    """Learn the shared regression. Also return the sample's squares, if they will do for the panel.

    They do where no series has a test, and so a share, of its own, and they settle the verdict.
    """
    shared = shares.shared_regression(sample, name, settings)
    if len(sample.keys) == len(tested.series) or not np.isnan(tested.qvalues).all():
        return shared, None
    squares = shares.squares_by_series(
        sample, name, shared, np.zeros(len(sample.keys), bool), settings
    )
    is_settled = tested.overall.pvalue > settings.threshold or not settings.tolerance
    has_squares = len(squares.series) > 0
    return shared, squares if has_squares and (
        is_settled or squares.is_clear_of(settings.tolerance)
    ) else None


def _second_pass(
    group: Backtest,
    settings: Settings,
    shared: dict[Any, shares.SharedRegression | None],
    alone: dict[Any, Array],
    *for_losses: Any,
) -> tuple[dict[Any, list[shares.Squares]], list[Array]]:
    squares = {
        name: [shares.squares_by_series(group, name, each, alone[name][group.positions], settings)]
        for name, each in shared.items()
    }
    return squares, accuracy.loss_sums(group, *for_losses)


def _model_result(
    evidence: _Evidence,
    tested: _Tested,
    squares: shares.Squares | None,
    standing: accuracy.Standing,
    settings: Settings,
) -> ModelResult:
    series = _series_table(evidence, tested, squares, settings)
    steps = evidence.by_step.index.to_numpy()
    correlation = accuracy.correlation_by_step(evidence.blocks, steps)
    by_step = pd.DataFrame(accuracy.mean_errors(evidence.by_step.to_numpy()) | correlation, steps)
    means = accuracy.mean_errors(evidence.by_step.to_numpy().sum(axis=0))
    result = ModelResult(
        by_series=series,
        by_step=by_step,
        mae=float(means["mae"]),
        bias=float(means["bias"]),
        bias_pvalue=tested.bias_pvalue,
        intervals=coverages(evidence.intervals),
        **standing._asdict(),
    )
    overall = tested.overall
    if isinstance(overall, Failure):
        return replace(result, obstacle=overall.reason)
    if squares and np.isnan(overall.removable_share):  # or the test has measured its own
        share, cause = squares.overall()
        overall = replace(overall, removable_share=share, cause=cause or overall.cause)
    standing_out = (tested.qvalues <= settings.threshold) | (len(series) == 1)
    if standing_out.any() and not (overall.rejected and tested.in_common):
        # Where only single series stand out, advise on the one with the most to gain.
        worst = np.where(standing_out, series["removable_share"], -1).argmax()
        overall = replace(overall, cause=series["cause"].iloc[worst])
    return replace(
        result,
        pvalue=overall.pvalue,
        removable_share=overall.removable_share,
        cause=overall.cause,
        significant=overall.significant,
        rejected=overall.rejected or bool(series["rejected"].any()),
    )


def _series_table(
    evidence: _Evidence, tested: _Tested, squares: shares.Squares | None, settings: Settings
) -> pd.DataFrame:
    results = tested.series
    pvalues = np.array([each.pvalue for each in results])
    share = np.array([each.removable_share for each in results])
    cause = np.array([each.cause for each in results], object)
    if squares is not None:
        unmeasured = np.isnan(share) & ~np.isnan(pvalues)
        share[unmeasured] = 0.0
        gains = unmeasured[squares.series] & (squares.shares > 0)
        share[squares.series[gains]] = squares.shares[gains]
        named = gains & (squares.causes != "")
        cause[squares.series[named]] = squares.causes[named]
    return pd.DataFrame(
        {
            "pvalue": pvalues,
            "qvalue": tested.qvalues,
            "rejected": (tested.qvalues <= settings.threshold) & matters(share, settings.tolerance),
            **accuracy.mean_errors(evidence.by_series),
            "removable_share": share,
            "n_cutoffs": evidence.n_cutoffs,
            "cause": cause,
            "obstacle": np.array([each.reason for each in results], object),
        }
    )


# What the report says of the whole


def _layouts(blocks: list[Block]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for block in blocks:
        counts[block.windows.layout] += block.n_series
    return dict(counts.most_common())


def _span(values: list[int]) -> str:
    if min(values) == max(values):
        return f"{values[0]:,}"
    return f"{min(values):,} to {max(values):,}"


def _coverage(blocks: list[Block]) -> str:
    counts = [len(block.windows.cutoffs) for block in blocks]
    text = f"{sum(block.n_series for block in blocks):,} series"
    if min(counts) < max(counts):
        text += " of unequal length"
    steps = [int(step) for block in blocks for step in block.windows.steps[[0, -1]]]
    spacings = [block.windows.spacing for block in blocks]
    ahead = "1 step" if max(steps) == 1 else f"{_span(steps)} steps"
    apart = "1 step" if max(spacings) == 1 else f"{_span(spacings)} steps"
    return f"{text}, forecast {ahead} ahead from {_span(counts)} cutoffs {apart} apart"


def _season_text(blocks: list[Block], settings: Settings) -> str:
    seasons = sorted({s for block in blocks for s in seasons_for(block.windows, settings)})
    return f"sp = {', '.join(map(str, seasons))}" if seasons else "no season (see sp)"


def _null_text(blocks: list[Block], settings: Settings) -> str:
    texts = []
    if any(is_one_series_of_errors(block.windows, settings) for block in blocks):
        texts.append("each series by a portmanteau test at its horizon")
    elif max(map(_most_windows, blocks)) >= fewest_for_sign_flips(level_of_lags(settings)):
        texts.append("each series against its windows with random signs")
    if pools := tests.pools_of(blocks):
        texts.append(tests.described(pools))
    return "; ".join(texts)


def _notes(survey: Survey) -> Iterator[str]:
    by_count: dict[int, list[Any]] = {}
    for name, errors in survey.errors.items():
        by_count.setdefault(errors.n_missing, []).append(name)
    for count, names in by_count.items():
        if count:
            lacking = counted(count, "row lacks a value and is", "rows lack a value and are")
            yield f"For {some_of(names)}, {lacking} left out."
    if survey.n_superseded:
        yield _ONE_ORIGIN


def _unused(
    test: PortmanteauTest, settings: Settings, evidence: dict[Any, _Evidence]
) -> Iterator[str]:
    yield from without_effect(test, _FROM_THE_TABLE, "on a backtest", "it is read from the table")
    blocks = [block for each in evidence.values() for block in each.blocks]
    if any(is_one_series_of_errors(block.windows, settings) for block in blocks):
        yield from unused_parameters(test, settings)
    else:
        remedy = "keep the rows of one step ahead, with enough cutoffs"
        yield from without_effect(test, _FOR_ONE_SERIES, "on windows of errors", remedy)


def _warnings(
    backtest: Backtest, evidence: dict[Any, _Evidence], tested: dict[Any, _Tested]
) -> Iterator[str]:
    for name, (overall, series, *_) in tested.items():
        if isinstance(overall, Failure):
            yield f"{name!r} could not be tested: {overall.reason}."
            continue
        texts = [each.warnings for each in series]
        by_series = list(zip(backtest.keys.to_list(), texts, strict=True)) if any(texts) else []
        for text in dict.fromkeys([*overall.warnings, *remarks(by_series, "warnings")]):
            yield f"Model {name!r}. {text}"
        unseen = np.flatnonzero(evidence[name].n_cutoffs < FEWEST_WINDOWS)
        if len(unseen):
            yield (
                f"The verdict on {name!r} leaves out {len(unseen):,} series with fewer than "
                f"{FEWEST_WINDOWS} cutoffs, such as series {key_of(backtest, unseen[0])!r}."
            )
