"""A backtest's verdicts as tables and a report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.wording import quoted, some_of
from ..portmanteau.effects import ADVICE
from ..portmanteau.predictors import EFFECTS
from ..reporting.report import (
    ASIDE,
    BIAS_IN_THE_VERDICT,
    BIAS_STEP,
    CLEAR,
    WHAT_TO_TRY,
    Listing,
    Report,
    percent,
)
from .causes import WORDING

if TYPE_CHECKING:
    from .results import BacktestResult, ModelResult


_SERIES_SHOWN = 10
_STEPS_SHOWN = 12
_MODELS_NAMED = 5
#: A model with this many times the best one's error is far less accurate.
_FAR_WORSE = 1.2
_CLEARLY_AHEAD = 1.05
#: A share this large is worth a remark, even where the windows are too few to prove it.
_LARGE_SHARE = 0.1


def _names(backtest: BacktestResult) -> pd.Index:
    """Keep the models' names as they were given: a number is no NumPy scalar, a tuple no levels."""
    names = list(backtest.models)
    dtype = None if all(isinstance(name, str) for name in names) else object
    return pd.Index(names, dtype, name="model", tupleize_cols=False)


def _stacked(backtest: BacktestResult, tables: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(tables, keys=range(len(tables)), names=["model"])
    return table.set_axis(table.index.set_levels([_names(backtest)], level=[0]))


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
        }
        for name, model in backtest.models.items()
    ]
    return pd.DataFrame(rows, _names(backtest))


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
    table = pd.DataFrame(rows, columns=["model", "level", "n", "coverage", "below", "above"])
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
    """Name the most accurate model, diagnose it, and list them all."""
    ranked = ranked_models(backtest)
    series = _flat_series(backtest)
    n_rejected = sum(model.rejected for model in backtest.models.values())
    counted = f"{n_rejected} of {len(ranked)} models rejected"
    if n_untested := int(ranked["pvalue"].isna().sum()):
        counted += f", {n_untested} could not be tested"
    layout = "; ".join(backtest.layouts)
    advice = {}
    if len(ranked) > 1:
        advice["Relative error"] = (
            "the mean absolute error over the best model's, with every series counting alike"
        )
    advice["Bias"] = "actual less predicted, so a positive one means too low forecasts"
    lead = {"Most accurate": _accuracy(backtest, ranked)} if len(ranked) > 1 else {}
    lead["How much"] = _how_much(backtest, ranked.index[0])
    lead[WHAT_TO_TRY] = _what_to_try(backtest, ranked)
    if backtest.gains is not None and not backtest.models[ranked.index[0]].obstacle:
        lead["Correction"] = _correction(backtest, ranked)
    if covered := _intervals(backtest, ranked.index):
        lead[f"Intervals' coverage {ASIDE}"] = covered
    shown = ["relative_error", "pvalue_vs_best"] if len(ranked) > 1 else []
    shown += ["mae", "bias", "passed", "pvalue", "n_failed", "removable_share", "gain", "reason"]
    listings = [Listing("Models", ranked[shown].reset_index()), _by_step(backtest, ranked.index)]
    if len(backtest.keys) > 1:
        listings.append(_by_series(series, ranked.index[0]))
    return Report(
        passed=backtest.passed,
        headline=backtest.headline(counted, "smallest p"),
        lead=lead,
        facts={"Layout": layout, "Covers": backtest.source, "Null": backtest.null_text},
        listings=tuple(listings),
        subject=f"a backtest of {some_of(list(backtest.models))} on {len(backtest.keys):,} series",
        advice=advice,
        warnings=backtest.warnings,
        details={
            "layout": layout,
            "tolerance": backtest.tolerance,
            "by_model": model_table(backtest).reset_index().to_dict("records"),
            "by_step": step_table(backtest).reset_index().to_dict("records"),
            "by_interval": interval_table(backtest).reset_index().to_dict("records"),
            "by_series": series.to_dict("records"),
        },
    )


def _times(ratio: float) -> str:
    """Say how a model's error compares with the best one's."""
    if ratio < 2:
        return f"{percent(abs(ratio - 1))} {'more' if ratio >= 1 else 'less'} error"
    if np.isinf(ratio):
        return "not exact, as the best is"
    return f"{ratio:.3g} times the error"


def _with_ratios(models: pd.DataFrame) -> str:
    ratios = models["relative_error"].head(_MODELS_NAMED)
    text = ", ".join(f"{name!r} ({_times(ratio)})" for name, ratio in ratios.items())
    return text + (f" and {len(models) - len(ratios)} more" if len(models) > len(ratios) else "")


def _accuracy(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    best = backtest.models[ranked.index[0]]
    verdict = "is rejected" if best.rejected else "passes" if best.passed else "was not tested"
    others = ranked.iloc[1:].dropna(subset=["relative_error", "pvalue_vs_best"])
    worse = others["pvalue_vs_best"] <= backtest.threshold
    far = others["relative_error"] >= _FAR_WORSE
    groups = {
        "Not clearly worse": others[~worse & ~far],
        "Far less accurate, though these windows do not prove it": others[~worse & far],
        "All others are clearly worse, the least so": others[:1] if worse.all() else others[:0],
        "Passing, but far less accurate": others[worse & far & others["passed"]],
    }
    texts = [f"{title}: {_with_ratios(group)}." for title, group in groups.items() if len(group)]
    if apart := [repr(name) for name in ranked.index[1:] if name not in others.index]:
        texts.append(f"Too few forecasts to compare: {', '.join(apart)}.")
    return " ".join([f"{ranked.index[0]!r}, which {verdict}.", *texts])


def _is_biased(model: ModelResult) -> bool:
    return model.bias_pvalue < CLEAR


def _is_unproven(model: ModelResult) -> bool:
    return not model.significant and model.removable_share >= _LARGE_SHARE


def _how_much(backtest: BacktestResult, name: Any) -> str:
    model = backtest.models[name]
    if model.obstacle:
        return f"{name!r} could not be tested."
    found = (
        f"for {name!r}, the errors known at each cutoff predict {percent(model.removable_share)} "
        "of the squared error on left-out windows"
    )
    series = model.by_series
    if n_failed := int(series["rejected"].sum()) * (len(backtest.keys) > 1):
        shares = np.where(series["rejected"], series["removable_share"], -1)
        worst = f"{quoted(backtest.keys.to_list()[shares.argmax()])} with {percent(shares.max())}"
        text = f"{found}. {n_failed:,} of {len(backtest.keys):,} series fail alone, worst {worst}."
    elif model.rejected:
        text = f"{found}."
    elif model.significant:
        text = f"{found}, within the tolerance of {backtest.tolerance:g}."
    elif _is_unproven(model):
        text = f"{found}, but with so few windows that may be chance (p = {model.pvalue:.2g})."
    else:
        text = f"the errors of {name!r} cannot be predicted beyond chance"
        text += ", apart from their mean." if _is_biased(model) else "."
    if _is_biased(model):
        text += f" {name!r} is biased: its mean error is {model.bias:.3g}."
    return text


def _what_to_try(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    name = ranked.index[0]
    model = backtest.models[name]
    advice = WORDING[model.cause].advice if model.cause else ""
    if model.obstacle:
        return "See the warning below."
    gain = backtest.gain_of(name)
    if gain and not gain.history:
        # Earlier errors then only stand in for these, and the cause that they show would mislead.
        advice = ADVICE["exog" if "exog" in gain.effects else "calendar"]
    if _is_unproven(model):
        advice = f"Backtest on more windows. If the share holds: {advice}"
    elif not model.rejected:
        advice = ""
    if _is_biased(model) and len(backtest.keys) == 1 and not backtest.bias_tested:
        advice = f"{advice} {BIAS_STEP} {BIAS_IN_THE_VERDICT}".strip()
    elif _is_biased(model) and not advice:
        advice = BIAS_STEP
    if gain:
        advice = "Correct its forecasts." + (f" Or mend the model: {advice}" if advice else "")
    if len(ranked) == 1:
        return advice or "Nothing; judge the model by its accuracy."
    if model.rejected:
        return f"Keep {name!r}, and improve it. {advice}"
    if not backtest.passed:
        advice += f" To gate on it alone, set predicted={name!r} (--predicted)."
    return f"Use {name!r}. {advice.strip()}".strip()


def _correction(backtest: BacktestResult, ranked: pd.DataFrame) -> str:
    """Say what `correct` would gain, and whether another model would then lead."""
    name = ranked.index[0]
    text = (
        f"correct(forecasts) would leave {name!r} as it is, since nothing paid on left-out windows."
    )
    if gain := backtest.gain_of(name):
        used = [EFFECTS[code] for code in gain.effects] + [
            "earlier errors and values"
        ] * gain.history
        text = (
            f"correct(forecasts) cut the error of {name!r} by {percent(gain.share)} on left-out "
            f"windows, from {' and '.join(used)}."
        )
    after = (ranked["relative_error"] * (1 - ranked["gain"])).where(ranked["gain"] > 0).to_numpy()
    if (ahead := after < (1 - ranked["gain"].iloc[0]) / _CLEARLY_AHEAD).any():
        place = int(np.where(ahead, after, np.inf).argmin())
        lead = percent(1 - after[place] / (1 - ranked["gain"].iloc[0]))
        text += f" Corrected, {ranked.index[place]!r} would have {lead} less error than that."
    return text


def _intervals(backtest: BacktestResult, names: pd.Index) -> str:
    def covered(interval: dict[str, float]) -> str:
        level = "unstated level" if np.isnan(interval["level"]) else f"{interval['level']:g}%"
        return f"{interval['coverage']:.0%} (nominal {level})"

    models = [(name, backtest.models[name].intervals) for name in names]
    texts = [f"{name!r} {', '.join(map(covered, found))}" for name, found in models if found]
    more = "; by_interval_ has the rest" if len(texts) > _MODELS_NAMED else ""
    return "; ".join(texts[:_MODELS_NAMED]) + more


def _by_step(backtest: BacktestResult, names: pd.Index) -> Listing:
    columns = {}
    for name in names:
        for measure in ("mae", "bias"):
            columns[f"{name} {measure}"] = backtest.models[name].by_step[measure]
    table = pd.DataFrame(columns).reset_index(names="step")
    rows = np.unique(np.linspace(0, len(table) - 1, _STEPS_SHOWN).round().astype(int))
    return Listing("Mean absolute error and bias by step ahead", table, table.iloc[rows])


def _by_series(series: pd.DataFrame, best: Any) -> Listing:
    """Rank by q-value and share; where series are too short to test alone, by their error."""
    ranked = series.drop(columns="n_cutoffs").sort_values(
        ["qvalue", "pvalue", "removable_share", "mae"], ascending=[True, True, False, False]
    )
    failed = (~ranked["passed"] & ranked["qvalue"].notna()).to_numpy()
    if ranked["qvalue"].isna().all():
        ranked = ranked[["model", "series", "mae", "bias"]]
    brief = ranked[[name == best for name in ranked["model"]]].head(_SERIES_SHOWN)
    return Listing("Series, worst first", ranked, brief, failed)
