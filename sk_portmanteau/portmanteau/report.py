"""The report of a portmanteau test: what was found, how much it matters, and what to try."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from .._core.types import Array
from .._core.wording import as_clause, from_to, quoted, some_of, when
from ..models.base import complete_rows, magnitude
from ..reporting.report import (
    ASIDE,
    BIAS_IN_THE_VERDICT,
    BIAS_STEP,
    CLEAR,
    WHAT_TO_TRY,
    Listing,
    Report,
    counted_series,
    percent,
)
from ..statistics.correlogram import correlogram
from .advice import (
    ENOUGH_POINTS,
    blamed_effects,
    blamed_lags,
    blames_bias,
    blames_lags,
    growth_of,
    growth_step,
    next_step,
    ranks_of,
    revision_step,
    revisions_of,
    scaled_residuals,
    thinned,
    unasked_effects,
)
from .effects import ADVICE, REASONS, Effect
from .innovations import HEAVY_KURTOSIS

if TYPE_CHECKING:
    from .results import PanelResult, SeriesResult


_DEPENDENCE = {
    "calendar": "a calendar effect",
    "shift": "a shift in level",
    "forecast": "a dependence on the forecast",
    "exog": "a dependence on the regressors",
}
_STRETCHES = 5
_VOLATILITY_LAGS = 10
_MEANS_SHOWN = 6


def series_report(diagnosis: SeriesResult) -> Report:
    """Describe the test of one series."""
    bias = bias_of(diagnosis)
    unasked = unasked_effects(diagnosis)
    facts = {
        "Residuals": diagnosis.source,
        "Covers": _coverage(diagnosis),
        "Method": diagnosis.null_text,
    }
    if lags := blamed_lags(diagnosis):
        facts["Strongest at"] = listed(lags)
    remarks = {
        f"Variance {ASIDE}": "" if diagnosis.transform else variance_text(diagnosis),
        f"Tails {ASIDE}": tails_text(diagnosis),
    }
    details = _series_details(diagnosis)
    details["residual_mean"] = bias.mean
    details["bias_standard_errors"] = bias.distance
    return Report(
        passed=diagnosis.passed,
        headline=headline(diagnosis, bias, unasked),
        lead={
            "How much": how_much(diagnosis, bias, unasked),
            WHAT_TO_TRY: what_to_try(diagnosis, bias, unasked),
        },
        facts=facts,
        listings=(Listing("Statistics", _rows_shown(diagnosis)),),
        subject=_subject(diagnosis),
        advice={label: text for label, text in remarks.items() if text},
        page_facts={"Bias": bias.text},
        warnings=diagnosis.warnings,
        details=details,
    )


def _subject(diagnosis: SeriesResult) -> str:
    if not any(isinstance(name, str) for name in diagnosis.columns):
        return diagnosis.source
    return f"{diagnosis.source} ({some_of(list(diagnosis.columns))})"


def _rows_shown(diagnosis: SeriesResult) -> pd.DataFrame:
    """Errors further ahead have rows for each interleaved series: show the strongest of each."""
    table = diagnosis.results_table()
    if diagnosis.horizon == 1:
        return table
    return table.sort_values("pvalue").drop_duplicates(["statistic", "lag"]).sort_index()


def _coverage(diagnosis: SeriesResult) -> str:
    n = int(complete_rows(diagnosis.residuals).sum())
    text = f"{n:,} points {from_to(diagnosis.index[0], diagnosis.index[-1])}"
    if n < len(diagnosis.residuals):
        text += f", with {len(diagnosis.residuals) - n:,} missing"
    seasons = ", ".join(map(str, (diagnosis.sp, *diagnosis.other_seasons)))
    return f"{text}; model_df = {diagnosis.model_df}, sp = {seasons}"


def _series_details(diagnosis: SeriesResult) -> dict[str, Any]:
    n = int(complete_rows(diagnosis.residuals).sum())
    point = diagnosis.decisive_point
    return {
        "n_residuals": n,
        "n_missing": len(diagnosis.residuals) - n,
        "start": diagnosis.index[0],
        "end": diagnosis.index[-1],
        "columns": diagnosis.columns,
        "model_df": diagnosis.model_df,
        "sp": diagnosis.sp,
        "other_seasons": diagnosis.other_seasons,
        "horizon": diagnosis.horizon,
        "removable_share": diagnosis.removable_share,
        "tolerance": diagnosis.tolerance,
        "blamed_lags": blamed_lags(diagnosis),
        "next_step": next_step(diagnosis, diagnosis.model),
        "decisive_point": point and asdict(point),
    }


def panel_report(panel: PanelResult) -> Report:
    """Describe the tests of a panel, worst series first."""
    table = panel.series_table()
    table.insert(0, "series", pd.Series(panel.keys.to_list(), index=table.index, dtype=object))
    ranked = table.assign(smaller=-table["removable_share"]).reset_index(drop=True)
    order = ranked.sort_values(["passed", "qvalue", "pvalue", "smaller"], kind="stable").index
    adjustment = "each qvalue is a p-value adjusted for the number of series (Benjamini-Hochberg)"
    biases = {position: bias_of(diagnosis) for position, diagnosis in panel.diagnoses.items()}
    farthest = max(biases, key=lambda position: biases[position].cautious_distance)
    bias_text = f"for series {quoted(table['series'].iloc[farthest])}, {biases[farthest].text}"
    lead = _panel_lead(panel, next(i for i in order if i in biases))
    if n_biased := sum(bias.is_clear(among=len(biases)) for bias in biases.values()):
        lead["How much"] += f" The errors of {n_biased} series are biased: {bias_text}."
        if panel.passed:
            lead[WHAT_TO_TRY] = BIAS_STEP
    unasked = {i: unasked_effects(each, among=len(biases)) for i, each in panel.diagnoses.items()}
    if marked := [i for i, effects in unasked.items() if effects]:
        worst = min(marked, key=lambda i: unasked[i][0].pvalue)
        effect = unasked[worst][0]
        lead["How much"] += (
            f" In {len(marked)} series the errors follow the calendar or shift in level; for "
            f"series {quoted(table['series'].iloc[worst])} they are {_effect_text(effect)}."
        )
        if panel.passed and not n_biased:
            lead[WHAT_TO_TRY] = _unasked_step(effect)
    return Report(
        passed=panel.passed,
        headline=panel.headline(_panel_finding(panel, n_biased), "smallest adjusted p"),
        lead=lead,
        facts={"Residuals": panel.source, "Method": f"{panel.null_text}; {adjustment}"},
        listings=(Listing.worst_first("Series", table.reset_index(drop=True).iloc[order]),),
        subject=counted_series(panel.keys),
        page_facts={"Largest bias": bias_text},
        warnings=panel.warnings,
        details={"tolerance": panel.tolerance, "by_series": table.to_dict("records")},
    )


def _panel_finding(panel: PanelResult, n_biased: int) -> str:
    n_series, n_rejected = len(panel.series), int(panel.rejected_series.sum())
    n_untested = int(panel.untested.sum())
    if n_rejected:
        untested = f", and {n_untested:,} could not be tested" * bool(n_untested)
        return f"the residuals of {n_rejected:,} of {n_series:,} series are predictable{untested}"
    if n_untested:
        return f"{n_untested:,} of {n_series:,} series could not be tested"
    beyond = f" beyond the tolerance of {panel.tolerance:g}" * panel.significant
    biased = f", but those of {n_biased:,} are biased" * bool(n_biased)
    what = _structure(panel.tested[0]) + beyond
    return f"no {what} was found in the residuals of {n_series:,} series{biased}"


def _panel_lead(panel: PanelResult, worst: int) -> dict[str, str]:
    diagnosis = panel.diagnoses[worst]
    key = panel.keys.to_list()[worst]
    how_much = f"in the worst series, {quoted(key)}, {predicted_share(diagnosis)}."
    if panel.rejected:
        step = f"For series {quoted(key)}: {next_step(diagnosis, panel.model)}"
        if panel.model and (revisions := revisions_of(panel, panel.model)):
            step = revision_step(revisions, panel.model)  # its series share their parameters
        growth = growth_step(diagnosis, panel.model)
        return {"How much": how_much, WHAT_TO_TRY: f"{step} {growth}" if growth else step}
    if not panel.significant:
        how_much = "in no series do earlier errors predict more than chance would."
    if panel.untested.any():
        return {
            "How much": how_much,
            WHAT_TO_TRY: "Fix or drop the series that could not be tested.",
        }
    return {"How much": how_much, WHAT_TO_TRY: "Nothing; judge the models by their accuracy."}


def _effect_text(effect: Effect) -> str:
    return f"{effect.text} ({percent(effect.share)} of their variance)"


def _unasked_step(effect: Effect) -> str:
    name = effect.predictor
    return (
        f'{ADVICE[name]} Set predictors=["{name}"] (--predictors) to make it part of the verdict.'
    )


# Bias, changing variance and heavy tails, which stand beside the verdict


@dataclass(frozen=True)
class Bias:
    """The mean of each variable, and how far the farthest is from zero in standard errors.

    ``cautious_distance`` allows for autocorrelation, which makes a mean less certain.
    """

    mean: Array
    distance: float
    cautious_distance: float

    def is_clear(self, among: int = 1) -> bool:
        """Whether chance can be ruled out, for the worst ``among`` so many series."""
        return bool(self.cautious_distance > -ndtri(CLEAR / (2 * among * len(self.mean))))

    @property
    def text(self) -> str:
        means = ", ".join(f"{value:.3g}" for value in self.mean[:_MEANS_SHOWN])
        if len(self.mean) > _MEANS_SHOWN:
            means += ", ..."
        distance = f"{self.distance:.1f} standard errors from zero"
        if len(self.mean) > 1:
            return f"the means are {means}, and the farthest is {distance}"
        return f"the mean is {means}, which is {distance}"


def bias_of(diagnosis: SeriesResult) -> Bias:
    """Measure the residuals' mean against its standard error."""
    residuals = diagnosis.residuals[complete_rows(diagnosis.residuals)]
    unit = magnitude(residuals)
    scaled = residuals / unit
    mean = scaled.mean(axis=0)
    distances = np.abs(mean) / scaled.std(axis=0) * np.sqrt(len(scaled))
    cautious = distances / np.sqrt(_inflation(scaled[-ENOUGH_POINTS:], diagnosis.horizon))
    # Sound errors further ahead overlap, so only the cautious distance means anything.
    shown = cautious if diagnosis.horizon > 1 else distances
    return Bias(mean * unit, float(shown.max()), float(cautious.max()))


def _inflation(values: Array, horizon: int) -> Array:
    """Return the factor by which autocorrelation raises the variance of each variable's mean."""
    n = len(values)
    # Bartlett's weights, over more lags than errors at this horizon share.
    m = min(max(int(np.sqrt(n)), 2 * horizon), n - 1)
    autocorrelations = correlogram(values.T[..., None], m).correlations[:, 1:, 0, 0]
    weighted = autocorrelations @ (1 - np.arange(1, m + 1) / (m + 1))
    overlapping = autocorrelations[:, : horizon - 1].sum(axis=1)
    # Taking out the mean lowers each of the 2h - 1 terms by a share of 1 / n of their sum.
    lost = min((2 * horizon - 2) / n, 0.75)
    return np.fmax(1 + 2 * np.fmax(weighted, overlapping), 1) / (1 - lost)


def variance_text(diagnosis: SeriesResult) -> str:
    """Say so if the size of the errors changes, judged by the autocorrelation of its ranks."""
    if growth := growth_of(diagnosis):
        return f"the errors grow; their last third is {growth:.1f} times the size of their first"
    scaled = thinned(scaled_residuals(diagnosis))
    sizes = np.abs(scaled - np.median(scaled, axis=0))
    ranks = ranks_of(sizes)
    first = diagnosis.horizon
    m = min(first - 1 + _VOLATILITY_LAGS, len(sizes) // 3)
    if m < first:
        return ""
    squares = np.nan_to_num(correlogram(ranks[..., None], m).squares[:, first - 1 :])
    if chdtrc(m - first + 1, len(sizes) * squares.sum(axis=1).max()) * len(ranks) > CLEAR:
        return ""
    typical = np.array([part.mean(axis=0) for part in np.array_split(sizes, _STRETCHES)])
    if not typical.all():
        return "the size of the errors changes, and is zero for a fifth of the series"
    ratio = (typical.max(axis=0) / typical.min(axis=0)).max()
    return (
        f"the size of the errors changes; in one fifth of the series it is {ratio:.1f} times that "
        "in another"
    )


def tails_text(diagnosis: SeriesResult) -> str:
    """Say so if large errors are commoner than in a normal distribution."""
    scaled = scaled_residuals(diagnosis)
    squares = (scaled - scaled.mean(axis=0)) ** 2
    kurtosis = ((squares**2).mean(axis=0) / squares.mean(axis=0) ** 2).max()
    if kurtosis < HEAVY_KURTOSIS:
        return ""
    return (
        f"heavy (kurtosis {kurtosis:.1f}), so intervals that assume a normal distribution will "
        "miss the large errors"
    )


# The first three lines


def listed(lags: list[int]) -> str:
    """Write "lag 1" or "lags 1, 12"."""
    word = "lags" if len(lags) > 1 else "lag"
    return f"{word} {', '.join(map(str, lags))}"


def _structure(diagnosis: SeriesResult) -> str:
    return "volatility clustering" if diagnosis.transform else "autocorrelation"


def reason(result: SeriesResult) -> str:
    """Say in a few words why a test did not pass."""
    if result.passed:
        return ""
    causes = []
    if blames_lags(result):
        causes.append(f"{_structure(result)} at {listed(blamed_lags(result))}")
    if blames_bias(result):
        causes.append("bias")
    causes += (_DEPENDENCE[effect.predictor] for effect in blamed_effects(result))
    if result.convergence_advice:
        return f"the fit did not converge, and left {' and '.join(causes)}"
    return " and ".join(causes)


def headline(diagnosis: SeriesResult, bias: Bias, unasked: list[Effect]) -> str:
    """Give the verdict on one series."""
    causes = []
    if blames_lags(diagnosis):
        causes.append(_structure(diagnosis))
    if blames_bias(diagnosis):
        causes.append("bias")
    causes += (_DEPENDENCE[effect.predictor] for effect in blamed_effects(diagnosis))
    finding = " and ".join(causes)
    if diagnosis.rejected and diagnosis.convergence_advice:
        text = f"Rejected: the fit did not converge, and the residuals have {finding}"
    elif diagnosis.rejected:
        text = f"Rejected: the residuals have {finding}"
    elif diagnosis.significant:
        text = f"Passed: there is {finding}, but within the tolerance of {diagnosis.tolerance:g}"
    elif diagnosis.n_events is not None:
        text = "Passed, but there are too few events to test"
    elif n_rows := _rows_rejecting_alone(diagnosis):
        text = (
            f"Passed, but {n_rows} of {len(diagnosis.table['pvalue'])} statistics in the table "
            "would reject alone"
        )
    elif diagnosis.bias_tested:
        text = f"Passed: no {_structure(diagnosis)} or bias was found"
    else:
        text = f"Passed: no {_structure(diagnosis)} was found"
    stored_by_0_1 = np.isnan(diagnosis.removable_share)  # its verdict stays as it was
    if diagnosis.passed and _untested_bias(diagnosis, bias) and not stored_by_0_1:
        text += ", but the errors are biased"
    elif diagnosis.passed and unasked:
        text += f", but the {REASONS[unasked[0].predictor]}"
    return f"{text} {diagnosis.against_threshold()}"


def _rows_rejecting_alone(diagnosis: SeriesResult) -> int:
    """Each statistic that a user adds raises the bar for the others, and can undo a rejection."""
    small = np.asarray(diagnosis.table["pvalue"]) <= diagnosis.threshold
    return int(small.sum()) if diagnosis.several_statistics else 0


def _untested_bias(diagnosis: SeriesResult, bias: Bias) -> bool:
    # Raw values that are tested for volatility need not be errors, and so need no zero mean.
    return bias.is_clear() and not (diagnosis.bias_tested or diagnosis.transform)


def predicted_share(diagnosis: SeriesResult) -> str:
    """Say what share of the variance could be removed, and where."""
    lags = blamed_lags(diagnosis)
    if np.isnan(diagnosis.removable_share):
        return f"not measured; {reason(diagnosis) or 'nothing stands out'}"
    what = "the error variance"
    if diagnosis.transform:
        what = f"the variance of the {diagnosis.transform} errors"
    elif diagnosis.bias_tested:
        what = "the mean squared error"
    source = "earlier errors and the predictors" if diagnosis.effects else "earlier errors"
    text = f"{source} predict {percent(diagnosis.removable_share)} of {what}"
    if diagnosis.winsorized:
        text += " after clipping outliers"
    if lags:
        return f"{text}, mostly at lag {lags[0]}"
    return text if diagnosis.significant else f"{text}, which is within chance"


def how_much(diagnosis: SeriesResult, bias: Bias, unasked: list[Effect]) -> str:
    """Say how much the finding matters; a clear bias is stated whether or not it was tested."""
    text = f"{predicted_share(diagnosis)}."
    if _untested_bias(diagnosis, bias) or blames_bias(diagnosis):
        text += f" The errors are biased: {bias.text}."
    for effect in (*blamed_effects(diagnosis), *unasked):
        text += f" The errors are {_effect_text(effect)}."
    return text


def what_to_try(diagnosis: SeriesResult, bias: Bias, unasked: list[Effect]) -> str:
    """Give the next step, for a pass too."""
    steps = [_main_step(diagnosis, bias, unasked), growth_step(diagnosis, diagnosis.model)]
    if any(steps):
        return " ".join(filter(None, steps))
    if diagnosis.significant:
        return "Nothing; a better model would gain less than the tolerance."
    return "Nothing; judge the model by its accuracy."


def _main_step(diagnosis: SeriesResult, bias: Bias, unasked: list[Effect]) -> str | None:
    if step := next_step(diagnosis, diagnosis.model):
        return " ".join(
            [step, *(f"Or {as_clause(ADVICE[effect.predictor])}" for effect in unasked[:1])]
        )
    if unasked:
        bias_step = [BIAS_STEP] if _untested_bias(diagnosis, bias) else []
        return " ".join([_unasked_step(unasked[0]), *bias_step])
    if _untested_bias(diagnosis, bias):
        return f"{BIAS_STEP} {BIAS_IN_THE_VERDICT}"
    if diagnosis.n_events is not None:
        return "Sum the series over longer periods, or wait for more events."
    if diagnosis.decisive_point:
        return f"Check the value at {when(diagnosis.decisive_point.time)}."
    if not diagnosis.significant and _rows_rejecting_alone(diagnosis):
        return (
            "Choose one statistic beforehand. Each one that is added makes the verdict more "
            "lenient towards the others."
        )
    return None
