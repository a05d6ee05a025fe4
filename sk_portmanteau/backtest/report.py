"""A backtest's verdicts as tables and a report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.wording import as_clause, in_words, quoted, some_of
from ..portmanteau.effects import ADVICE
from ..portmanteau.predictors import EFFECTS
from ..reporting.report import (
    ASIDE,
    BIAS_IN_THE_VERDICT,
    BIAS_STEP,
    CLEAR,
    FAR_WORSE,
    WHAT_TO_TRY,
    Listing,
    Report,
    percent,
)
from . import features
from .causes import WORDING

if TYPE_CHECKING:
    from .results import BacktestResult, CombinedGain, Comparison, Gain, ModelResult


_MODELS_LISTED = 8
_MODELS_NAMED = 4
_CLEARLY_AHEAD = 1.05
#: A share this large is worth a remark, even where the windows are too few to prove it.
_LARGE_SHARE = 0.1
#: So is a total that is missed by so many percent.
_LARGE_BIAS = 10
#: A correction's change of the total is mentioned from this share of it.
_NOTABLE_CHANGE = 0.01
#: A model's excess error rests on small series if volume leaves less than this share of it.
_BY_VOLUME = 0.25

#: Combining is advised from this gain on. It seldom does harm, so it needs little evidence.
_LEAST_GAIN = 0.01
_COMBINING_LEVEL = 0.2

_BASELINE_COLUMNS = ["relative_to_baseline", "pvalue_vs_baseline", "n_skipped"]
_SUMMARY_COLUMNS = ["model", "mae", "percent_bias", "passed", "gain"]
_ABOUT_PATTERNS = ["relative_error", "pvalue", "removable_share"]

_NOTHING_TO_TRY = "Nothing; judge the model by its accuracy."
_FIND_THE_BIAS = (
    "Look for events that the model misses, such as promotions, and name them with exog=; its bias "
    "is not steady enough to correct."
)
_PREDICTORS = EFFECTS | {
    features.INTERCEPT: "a constant bias",
    features.TOTAL: "the bias in the total of sparse demand",
    features.OWN_MEAN: "each series' mean error",
    features.LAST: "the last error",
    features.RECENT: "the recent errors",
    features.SEASONAL: "the error a season earlier",
    features.CHANGE: "the forecast less the latest values",
    features.SEASONAL_CHANGE: "the forecast less the value a season earlier",
}


def model_index(backtest: BacktestResult) -> pd.Index:
    """Keep the models' names as they were given: a number is no NumPy scalar, a tuple no levels."""
    names = list(backtest.models)
    dtype = None if all(isinstance(name, str) for name in names) else object
    return pd.Index(names, dtype, name="model", tupleize_cols=False)


def _stacked(backtest: BacktestResult, tables: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(tables, keys=range(len(tables)), names=["model"])
    return table.set_axis(table.index.set_levels([model_index(backtest)], level=[0]))


def model_table(backtest: BacktestResult) -> pd.DataFrame:
    """Return a row for each model, in the order of the table's columns."""
    rows = [
        {
            "passed": model.passed,
            "pvalue": model.pvalue,
            "n_failed": int(model.by_series["rejected"].sum()),
            "mae": model.mae,
            "bias": model.bias,
            "removable_share": model.removable_share,
            "reason": model.reason,
            "gain": gain.share if (gain := backtest.gain_of(name)) else 0.0,
            "relative_error": model.relative_error,
            "pvalue_vs_best": model.pvalue_vs_best,
            "percent_bias": model.percent_bias,
            **_baseline_columns(model.comparison),
        }
        for name, model in backtest.models.items()
    ]
    return pd.DataFrame(rows, model_index(backtest))


def _baseline_columns(comparison: Comparison | None) -> dict[str, Any]:
    if comparison is None:
        return {}
    values = (comparison.ratio, comparison.pvalue, comparison.n_skipped)
    return dict(zip(_BASELINE_COLUMNS, values, strict=True))


def series_table(backtest: BacktestResult) -> pd.DataFrame:
    """Return a row for each model and series."""
    tables = [_series_rows(model, backtest.keys) for model in backtest.models.values()]
    return _stacked(backtest, tables)


def _series_rows(model: ModelResult, keys: pd.Index) -> pd.DataFrame:
    rows = {name: column.to_numpy() for name, column in model.by_series.items()}
    rejected, reasons = rows.pop("rejected"), rows.pop("obstacle").astype(object)
    reasons[rejected] = [WORDING[cause].reason for cause in rows.pop("cause")[rejected]]
    passed = ~rejected & ~np.isnan(rows["qvalue"])
    return pd.DataFrame({"passed": passed, **rows, "reason": reasons.tolist()}, keys)


def step_table(backtest: BacktestResult) -> pd.DataFrame:
    """Return a row for each model and step ahead."""
    models = backtest.models.values()
    return _stacked(backtest, [m.by_step[["mae", "bias"]].rename_axis("step") for m in models])


def interval_table(backtest: BacktestResult) -> pd.DataFrame:
    """Return a row for each model and nominal level, which is in percent."""
    rows = [{"model": name, **each} for name, m in backtest.models.items() for each in m.intervals]
    columns = ["model", "level", "n", "coverage", "below", "above", "score", "pvalue"]
    table = pd.DataFrame(rows, columns=columns)
    table.insert(2, "nominal", table["level"] / 100)
    return table.set_index(["model", "level"])


def ranked_models(backtest: BacktestResult) -> pd.DataFrame:
    """The most accurate come first. Results of release 0.2 have the plain error alone."""
    table = model_table(backtest)
    others = [not model.is_best for model in backtest.models.values()]
    return table.iloc[np.lexsort((table["mae"], table["relative_error"], others))]


def _flat_series(backtest: BacktestResult) -> pd.DataFrame:
    table = series_table(backtest)
    keys = pd.Series(backtest.keys.to_list() * len(backtest.models), dtype=object)
    models = table.index.get_level_values(0)
    table = table.reset_index(drop=True)
    table.insert(0, "series", keys)
    table.insert(0, "model", models)
    return table


def backtest_report(backtest: BacktestResult) -> Report:
    """Give the verdict, its size and the next step; the page adds the errors by step and series."""
    ranked = ranked_models(backtest)
    best, several = ranked.index[0], len(ranked) > 1
    series = _flat_series(backtest)
    layout = "; ".join(backtest.layouts)
    accuracy = _accuracy(backtest, ranked) if several else None
    page_facts = {"Method": backtest.null_text}
    if backtest.baseline is None:
        headline = _headline(backtest, ranked)
        step = _what_to_try(backtest, ranked)
        if _is_unproven(backtest.models[best]):
            step += " Backtest on more windows to see whether the pattern is real."
        lead = {"How much": _how_much(backtest, ranked), WHAT_TO_TRY: step}
    else:
        headline, lead = _against_baseline(backtest, ranked)
    # The summary has the correction or the combination only where it bears on the next step.
    combining = bool(_advice_to_combine(backtest, best))
    if accuracy and backtest.baseline is None:
        lead["Most accurate"] = accuracy
        page_facts["Relative error"] = (
            f"the mean {backtest.loss} error divided by the best model's{_weighting(backtest)}"
        )
    if backtest.gains is not None and not backtest.models[best].obstacle:
        matters = backtest.models[best].fails or backtest.gain_of(best) or _overtaking(ranked)
        (lead if matters and not combining else page_facts)["Correction"] = _correction(
            backtest, ranked
        )
    if several and backtest.combined_gain and backtest.baseline is None:
        combination = _combination(backtest, backtest.combined_gain, best)
        (lead if combining else page_facts)["Combination"] = combination
    if accidents := backtest.models[best].accidents:
        lead["Outliers"] = f"for {best!r}, {accidents}."
    if covered := _intervals(backtest, ranked.index):
        lead[f"Interval coverage {ASIDE}"] = covered
    page_facts["Bias"] = "actual less predicted, so it is positive where forecasts are too low"

    listings = [_model_listing(backtest, ranked)]
    contributions = _contributions(backtest, ranked.index)
    if contributions:
        listings.append(_contribution_listing(contributions))
    if backtest.n_steps > 1:
        listings.append(_by_step(backtest, ranked.index))
    if len(backtest.keys) > 1:
        listings.append(_by_series(series))
    return Report(
        passed=backtest.passed,
        headline=headline,
        lead=lead,
        facts={"Covers": f"{backtest.source}; {layout}"},
        page_facts=page_facts,
        listings=tuple(listings),
        subject=f"a backtest of {some_of(list(backtest.models))} on {len(backtest.keys):,} series",
        warnings=backtest.warnings,
        details={
            "layout": layout,
            "tolerance": backtest.tolerance,
            "baseline": backtest.baseline,
            "accuracy": accuracy and f"Most accurate: {accuracy}",
            "loss": backtest.loss,
            "weight_by": "volume" if backtest.by_volume else "series",
            "contributions": contributions,
            "combined_gain": backtest.combined_gain and backtest.combined_gain.share,
            "weights": [{"model": m, "weight": w} for m, w in (backtest.weights or {}).items()],
            "by_model": model_table(backtest).reset_index().to_dict("records"),
            "by_step": step_table(backtest).reset_index().to_dict("records"),
            "by_interval": interval_table(backtest).reset_index().to_dict("records"),
            "by_series": series.to_dict("records"),
        },
    )


def _model_listing(backtest: BacktestResult, ranked: pd.DataFrame) -> Listing:
    shown = ["relative_error", "pvalue_vs_best"] if len(ranked) > 1 else []
    shown = shown if backtest.baseline is None else list(_BASELINE_COLUMNS)
    shown += ["mae", "bias", *["percent_bias"] * bool(ranked["percent_bias"].notna().any())]
    shown += ["passed", "pvalue", "n_failed", "removable_share", "gain", "reason"]
    models = ranked[shown].reset_index()
    if len(ranked) > 1 and backtest.weights:
        models.insert(len(shown), "weight", [backtest.weights[name] for name in ranked.index])
    wanted = _SUMMARY_COLUMNS + (
        _ABOUT_PATTERNS if backtest.baseline is None else _BASELINE_COLUMNS
    )
    brief = models[[name for name in models if name in wanted]].head(_MODELS_LISTED)
    digits = {"percent_bias": 1, "removable_share": 3, "gain": 3}
    rounded = {name: brief[name].round(n) + 0.0 for name, n in digits.items() if name in brief}
    return Listing("Models", models, brief.assign(**rounded))


def _headline(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    def named(names: list[Any]) -> str:
        is_all = len(names) == len(ranked) > 2
        return f"all {len(names)} models" if is_all else some_of(names)

    models = {name: backtest.models[name] for name in ranked.index}
    rejected = [name for name, model in models.items() if model.rejected]
    untested = [name for name, model in models.items() if model.obstacle]
    tolerated = [name for name, model in models.items() if model.significant]
    findings = [f"{named(untested)} could not be tested"] if untested else []
    if rejected:
        findings.insert(0, f"the errors of {named(rejected)} are predictable")
    elif tolerated and not untested:
        findings.append(
            f"the errors of {named(tolerated)} are predictable, but within the tolerance of "
            f"{backtest.tolerance:g}"
        )
    whose = f"the {len(models)} models" if len(models) > 2 else some_of(list(models))
    finding = ", and ".join(findings) or f"no pattern was found in the errors of {whose}"
    if untested and not rejected:
        finding += ", and the others pass"
    return backtest.headline(finding, "smallest p" if len(ranked) > 1 else "p")


def _times(ratio: float) -> str:
    """Say how a model's error compares with the best one's."""
    if ratio < 2:
        return f"{percent(abs(ratio - 1))} {'more' if ratio >= 1 else 'less'} error"
    if np.isinf(ratio):
        return "infinitely more error"
    return f"{ratio:.3g} times the error"


def _with_ratios(models: pd.DataFrame) -> str:
    ratios = models["relative_error"].head(_MODELS_NAMED)
    texts = [f"{name!r} ({_times(ratio)})" for name, ratio in ratios.items()]
    return in_words(texts + [f"{len(models) - len(ratios)} more"] * (len(models) > len(ratios)))


def _against_baseline(backtest: BacktestResult, ranked: pd.DataFrame) -> tuple[str, dict[str, str]]:
    """Return the first line, and those that follow it."""
    baseline = backtest.baseline
    others = ranked.drop(index=[baseline]).sort_values("relative_to_baseline", kind="stable")
    comparisons = {
        name: each for name in others.index if (each := backtest.models[name].comparison)
    }
    texts = [_comparison_text(name, each, backtest) for name, each in comparisons.items()]
    headline = f"{backtest.verdict}: against the baseline {baseline!r}, {'; '.join(texts)}."

    passing = [name for name, each in comparisons.items() if not each.reason]
    step = f"Keep {baseline!r}."
    if passing:
        first = comparisons[passing[0]]
        step = f"Promote {passing[0]!r}."
        if not (first.ratio < 1 and first.pvalue <= backtest.threshold):
            step = f"{passing[0]!r} may replace {baseline!r}, but is not clearly better."
        if first.by_volume >= max(_CLEARLY_AHEAD, 1 + backtest.tolerance):
            step += (
                f" By volume, though, it has {_times(first.by_volume)}; if the large series "
                "matter most, set weight_by='volume' (--weight-by)."
            )
        if not backtest.passed:
            step += (
                f" To leave the other models out of the verdict, set predicted={passing[0]!r} "
                "(--predicted)."
            )
    if any(
        each.n_skipped and each.ratio <= 1 + backtest.tolerance for each in comparisons.values()
    ):
        step += " Fill in the missing forecasts, or drop those rows for every model."
    lead = {
        WHAT_TO_TRY: step,
        "Rule": (
            f"a model passes with at most {100 * backtest.tolerance:g}% more {backtest.loss} error "
            f"than the baseline on the rows that they share{_weighting(backtest)}."
        ),
    }
    if patterns := [name for name, model in backtest.models.items() if model.pattern]:
        lead[f"Predictable errors {ASIDE}"] = f"those of {some_of(patterns)}."
    return headline, lead


def _comparison_text(name: Any, comparison: Comparison, backtest: BacktestResult) -> str:
    if not comparison.n_shared:
        return f"{name!r} cannot be compared, as {comparison.reason}"
    clarity = "too few windows to tell whether that is clear"
    if not np.isnan(comparison.pvalue):
        side = "better" if comparison.ratio < 1 else "worse"
        is_clear = comparison.pvalue <= backtest.threshold
        clarity = f"{'clearly' if is_clear else 'not clearly'} {side}, p = {comparison.pvalue:.2g}"
    text = f"{name!r} has {_times(comparison.ratio)} ({clarity})"
    if comparison.n_more:
        n_rows = comparison.n_shared + comparison.n_more
        text += f" on the {comparison.n_shared:,} of its {n_rows:,} rows that the baseline has"
    fails_otherwise = comparison.reason and comparison.ratio <= 1 + backtest.tolerance
    if comparison.n_skipped and not fails_otherwise:
        text += f", and lacks {comparison.n_skipped:,} of the baseline's forecasts"
    return f"{text}, but {comparison.reason}" if fails_otherwise else text


def _weighting(backtest: BacktestResult) -> str:
    if len(backtest.keys) == 1:
        return ""
    return ", weighted by volume" if backtest.by_volume else ", with every series counting alike"


def _accuracy(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    best = backtest.models[ranked.index[0]]
    verdict = "is rejected" if best.fails else "passes" if best.passed else "was not tested"
    others = ranked.iloc[1:].dropna(subset=["relative_error", "pvalue_vs_best"])
    volumes = np.array([backtest.models[name].relative_volume_error for name in others.index])
    small = (volumes - 1 < _BY_VOLUME * (others["relative_error"] - 1)) & (
        others["relative_error"] >= _CLEARLY_AHEAD
    )
    worse = others["pvalue_vs_best"] <= backtest.threshold
    far = others["relative_error"] >= FAR_WORSE
    texts = []
    if len(others) and (worse & ~small).all():
        name, row = next(others.iterrows())
        texts.append(
            f"The runner-up, {name!r}, has {_times(row['relative_error'])} "
            f"(p = {row['pvalue_vs_best']:.2g})."
        )
    groups = [
        (~worse & ~far, "is not clearly worse", "are not clearly worse"),
        (~worse & far, *["may be far worse, but these windows do not prove it"] * 2),
        (
            worse & far & others["passed"],
            "passes, but is far less accurate",
            "pass, but are far less accurate",
        ),
    ]
    for marked, of_one, of_several in groups:
        if len(group := others[marked & ~small]):
            texts.append(f"{_with_ratios(group)} {of_one if len(group) == 1 else of_several}.")
    if small.any():
        place = int(np.where(small, volumes, np.inf).argmin())
        texts.append(
            f"{others.index[place]!r} is worse mainly on small series: it has "
            f"{_times(others['relative_error'].iloc[place])} by series, but "
            f"{_times(volumes[place])} by volume (weight_by='volume')."
        )
    if apart := [name for name in ranked.index[1:] if name not in others.index]:
        texts.append(f"There are too few forecasts to compare {some_of(apart)}.")
    if backtest.is_sparse:
        texts.append("The squared error is used because demand is sparse.")
    measure = f"{backtest.loss} error{' by volume' * backtest.by_volume}"
    return " ".join([f"{ranked.index[0]!r} has the least {measure}, and {verdict}.", *texts])


def _missed_by(share: float) -> str:
    """Say how forecasts miss the actual total, by their errors' share of it."""
    return f"{percent(abs(share))} too {'low' if share > 0 else 'high'}"


def _misses_the_total(model: ModelResult) -> bool:
    return abs(model.percent_bias) >= _LARGE_BIAS and model.has_a_total


def _is_biased(model: ModelResult) -> bool:
    return model.bias_pvalue < CLEAR


def _is_unproven(model: ModelResult) -> bool:
    return not model.significant and model.removable_share >= _LARGE_SHARE


def _predictable_share(backtest: BacktestResult, name: Any) -> str:
    model = backtest.models[name]
    if model.obstacle:
        return f"{name!r} could not be tested."
    found = (
        f"earlier errors predict {percent(model.removable_share)} of the squared error of {name!r}"
    )
    series = model.by_series
    if n_failed := int(series["rejected"].sum()) * (len(backtest.keys) > 1):
        shares = np.where(series["rejected"], series["removable_share"], -1)
        worst = f"series {quoted(backtest.keys.to_list()[shares.argmax()])}"
        verb = "is" if n_failed == 1 else "are"
        return (
            f"{found}. Tested one by one, {n_failed:,} of {len(backtest.keys):,} series {verb} "
            f"rejected; in the worst, {worst}, that share is {percent(shares.max())}."
        )
    if model.significant or model.rejected:
        return f"{found}."
    if _is_unproven(model):
        return f"{found}, but with so few windows that may be chance (p = {model.pvalue:.2g})."
    if backtest.gain_of(name):
        return (
            f"the test finds no clear pattern in the errors of {name!r}, but the correction, which "
            "uses more predictors, does."
        )
    ending = ", apart from their mean." if _is_biased(model) else "."
    return f"the errors of {name!r} cannot be predicted beyond chance{ending}"


def _how_much(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    """Size the fault of the most accurate model that has one, and any bias of usable models."""
    best = ranked.index[0]
    model = backtest.models[best]
    rejected = [name for name in ranked.index if backtest.models[name].rejected]
    tolerated = [name for name in ranked.index if backtest.models[name].significant]
    faulty = [*rejected, *tolerated, best][0]
    text = _predictable_share(backtest, faulty)
    if faulty != best and _is_unproven(model):
        text += f" For {best!r} it is {percent(model.removable_share)}, which may be chance."
    if _is_biased(model):
        text += f" {best!r} is biased: its mean error is {model.bias:.3g}."
    # A model that passes may be shipped, whether or not it is the most accurate.
    others = [other for other, each in backtest.models.items() if each.passed and other != best]
    missed = [
        f"{_missed_by(backtest.models[name].percent_bias / 100)} for {name!r}"
        for name in [best, *others]
        if _misses_the_total(backtest.models[name])
    ]
    return text + f" The forecasts' total is {in_words(missed[:_MODELS_NAMED])}." * bool(missed)


def _rests_on(gain: Gain, codes: tuple[str, ...]) -> bool:
    """Whether some predictors give most of a correction's gain."""
    parts = gain.contributions or {}
    return 2 * sum(parts.get(code, 0) for code in codes) > gain.share > 0


def _what_to_try(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    name = ranked.index[0]
    model = backtest.models[name]
    advice = WORDING[model.cause].advice if model.cause else ""
    if model.obstacle:
        return "See the warning below."
    gain = backtest.gain_of(name)
    if gain and (not gain.history or _rests_on(gain, gain.effects)):
        # Earlier errors then only stand in for these, and the cause that they show would mislead.
        advice = ADVICE["exog" if "exog" in gain.effects else "calendar"]
    elif gain and len(backtest.keys) == 1 and _rests_on(gain, (features.INTERCEPT,)):
        advice = BIAS_STEP  # which the test of one series leaves out
    if not model.rejected:
        advice = ""
    if _is_biased(model) and len(backtest.keys) == 1 and not backtest.bias_tested:
        advice = f"{advice.removesuffix(BIAS_STEP)} {BIAS_STEP} {BIAS_IN_THE_VERDICT}".strip()
    elif _is_biased(model) and not advice:
        advice = BIAS_STEP
    elif _misses_the_total(model) and not (advice or gain):
        advice = _FIND_THE_BIAS
    if text := _advice_to_combine(backtest, name):
        return text + (f" To improve {name!r} itself, {as_clause(advice)}" if advice else "")
    if gain:
        advice = "Call correct(forecasts)" + (f", or {as_clause(advice)}" if advice else ".")
    if len(ranked) == 1:
        return advice or ("Nothing yet." if _is_unproven(model) else _NOTHING_TO_TRY)
    unbiased = [
        other
        for other in ranked.index[1:]
        if backtest.models[other].passed and abs(backtest.models[other].percent_bias) < _LARGE_BIAS
    ]
    if _misses_the_total(model) and unbiased and backtest.loss == "absolute":
        return (
            f"If totals matter, set loss='squared'. {name!r} misses the total, and leads only "
            f"because the absolute error rewards the median; {unbiased[0]!r} passes and comes "
            "near the total."
        )
    if model.rejected:
        return f"Keep {name!r}. {advice}"
    if not backtest.passed:
        advice += (
            f" To leave the other models out of the verdict, set predicted={name!r} (--predicted)."
        )
    return f"Use {name!r}. {advice.strip()}".strip()


def _gain_is_clear(gain: CombinedGain) -> bool:
    """Whether the combination beats the best model, and is ahead of its correction too."""
    return gain.pvalue <= _COMBINING_LEVEL and gain.share >= gain.by_correction + _LEAST_GAIN


def _advice_to_combine(backtest: BacktestResult, best: Any) -> str:
    """Where no model dominates, picking one is the greater risk even if no gain shows."""
    gain = backtest.combined_gain
    if not (gain and backtest.weights and backtest.baseline is None):
        return ""
    if _gain_is_clear(gain):
        return (
            f"Call combine(forecasts), which had {_times(1 - gain.share)} than {best!r} on "
            "left-out windows."
        )
    is_worse = gain.pvalue >= 1 - backtest.threshold
    if max(backtest.weights.values()) < 0.5 and not is_worse and not np.isnan(gain.share):
        return (
            "Call combine(forecasts), since no model is best throughout. On left-out windows it "
            f"had {_times(1 - gain.share)} than {best!r}, which is no clear difference."
        )
    return ""


def _combination(backtest: BacktestResult, gain: CombinedGain, best: Any) -> str:
    weights = sorted((backtest.weights or {}).items(), key=lambda item: -item[1])
    used = [f"{name!r} {weight:.0%}" for name, weight in weights if weight >= 0.005]
    more = f" and {len(used) - _MODELS_NAMED} more" * (len(used) > _MODELS_NAMED)
    text = f"the mean weights are {', '.join(used[:_MODELS_NAMED])}{more}."
    if len(used) == 1:
        text = f"it uses only {weights[0][0]!r}."
    if np.isnan(gain.share):
        return f"{text} The windows overlap too much to measure what that would gain."
    if _advice_to_combine(backtest, best) or len(used) == 1:
        return text
    return (
        f"{text} On left-out windows that had {_times(1 - gain.share)} than {best!r}, which is no "
        f"clear gain{' over correcting it' * bool(backtest.gain_of(best))}."
    )


def _overtaking(ranked: pd.DataFrame) -> str:
    """Name a model that would be clearly the most accurate once all are corrected."""
    after = (ranked["relative_error"] * (1 - ranked["gain"])).where(ranked["gain"] > 0).to_numpy()
    best = 1 - ranked["gain"].iloc[0]
    if not (ahead := after < best / _CLEARLY_AHEAD).any():
        return ""
    place = int(np.where(ahead, after, np.inf).argmin())
    return (
        f" Once corrected, {ranked.index[place]!r} would have {percent(1 - after[place] / best)} "
        f"less error than {ranked.index[0]!r}."
    )


def _correction(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    """Say what `correct` would gain, and whether another model would then lead."""
    name = ranked.index[0]
    text = (
        f"correct(forecasts) would leave {name!r} as it is, since nothing clearly helped on "
        "left-out windows."
    )
    if gain := backtest.gain_of(name):
        text = _gain_text(name, gain, backtest.models[name])
    return text + _overtaking(ranked)


def _gain_text(name: Any, gain: Gain, model: ModelResult) -> str:
    used = [EFFECTS[code] for code in gain.effects] + ["earlier errors"] * gain.history
    using = f", using {' and '.join(used)}" * bool(gain.effects)
    text = (
        f"correct(forecasts) {'cut' if gain.share > 0 else 'raised'} the {gain.loss} error of "
        f"{name!r} by {percent(abs(gain.share))} on left-out windows{using}."
    )
    if model.has_a_total and abs(gain.bias_before - gain.bias_after) >= _NOTABLE_CHANGE:
        text += (
            f" It moved their total from {_missed_by(gain.bias_before)} to "
            f"{_missed_by(gain.bias_after)}{', outliers aside' if model.accidents else ''}."
        )
    if gain.share <= 0:
        text += " It aims at the mean; loss='absolute' aims at the median."
    return text


def _contributions(backtest: BacktestResult, names: pd.Index) -> list[dict[str, Any]]:
    """Return a record for each corrected model and predictor, with its part of the gain."""
    gains = [(name, backtest.gain_of(name)) for name in names]
    return [
        {"model": name, "predictor": predictor, "gain": share}
        for name, gain in gains
        if gain and gain.contributions
        for predictor, share in sorted(gain.contributions.items(), key=lambda item: -item[1])
    ]


def _contribution_listing(records: list[dict[str, Any]]) -> Listing:
    """Give each predictor a row, and each of the first models a column."""
    columns: dict[str, dict[str, float]] = {}
    for record in records:
        column = columns.setdefault(f"{record['model']} gain", {})
        column[_PREDICTORS[record["predictor"]]] = round(record["gain"], 3) + 0.0
    table = pd.DataFrame(columns).iloc[:, :_MODELS_NAMED].fillna(0.0)
    table = table[(table != 0).any(axis=1)].reset_index(names="predictor")
    return Listing("What each predictor contributed to the correction", table, page_only=True)


def _intervals(backtest: BacktestResult, names: pd.Index) -> str:
    """Give the coverage of the first model that has intervals, and name any that are off."""

    def covered(interval: dict[str, float]) -> str:
        level = "not stated" if np.isnan(interval["level"]) else f"{interval['level']:g}%"
        return f"{interval['coverage']:.0%} (nominal {level})"

    found = {name: each for name in names if (each := backtest.models[name].intervals)}
    if not found:
        return ""
    name, intervals = next(iter(found.items()))
    text = f"{in_words([covered(each) for each in intervals])} for {name!r}."
    off = {
        model: [each for each in own if each.get("pvalue", 1) <= backtest.threshold]
        for model, own in found.items()
    }
    if models := [model for model, own in off.items() if own]:
        which = f"Some intervals of {some_of(models)} are"
        if models == [name]:
            shares = [f"{each['coverage']:.0%}" for each in off[name]]
            which = f"The coverage of {in_words(shares)} is"
        text += f" {which} clearly off; correct(forecasts, level=...) gives new intervals."
    return text + " by_interval_ has every model." * (len(found) > 1)


def _by_step(backtest: BacktestResult, names: pd.Index) -> Listing:
    columns = {}
    for name in names:
        for measure in ("mae", "bias"):
            columns[f"{name} {measure}"] = backtest.models[name].by_step[measure]
    table = pd.DataFrame(columns).reset_index(names="step")
    return Listing("Mean absolute error and bias by step ahead", table, page_only=True)


def _by_series(series: pd.DataFrame) -> Listing:
    """Rank by q-value and share; where series are too short to test alone, by their error."""
    ranked = series.drop(columns="n_cutoffs").sort_values(
        ["qvalue", "pvalue", "removable_share", "mae"], ascending=[True, True, False, False]
    )
    failed = (~ranked["passed"] & ranked["qvalue"].notna()).to_numpy()
    if ranked["qvalue"].isna().all():
        ranked = ranked[["model", "series", "mae", "bias"]]
    return Listing("Series, worst first", ranked, failed=failed, page_only=True)
