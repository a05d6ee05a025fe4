"""What correcting and combining real forecasts gains, and how intervals cover.

Writes docs/evidence/correction.md. Each model is backtested on six windows end to end, corrected,
and scored on the next window. That is done for four windows in turn. Needs what real_panels.py
needs.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from harness import Study, markdown, rejected
from real_panels import ALL_PANELS, N_WINDOWS, PANELS, UNSEEN, backtest, history
from scipy.stats import norm
from simple_panels import KINDS, simple_backtest
from simple_panels import MODELS as SIMPLE_MODELS

from sk_portmanteau import BacktestValidator

MODELS = ["SeasonalNaive", "Theta", "AutoETS", "Airline", "LightGBM", "Prophet"]
LEARNT = 6
LEVELS = [80, 95]
#: The baseline refits each series at each cutoff, so it gets only so many.
BOOSTED_SERIES = 20


@cache
def origins(name, folder):
    """Return each backtest, its validator, and the next window with each series' ``scale``."""
    table, data = backtest(name, folder), history(name)
    early = data[data["ds"] < table["ds"].min()].groupby("unique_id")["y"]
    scale = early.apply(lambda y: y.diff(ALL_PANELS[name].season).abs().mean())
    window = table["cutoff"].rank(method="dense") - 1
    found = []
    for end in range(LEARNT, N_WINDOWS):
        past, later = table[window.between(end - LEARNT, end - 1)], table[window == end]
        found.append((past, BacktestValidator().fit(past), later, scale))
    return found


@cache
def errors_of(name, folder):
    """Return each model's scaled absolute errors, before and after, and the promised gains."""
    rows = []
    for _, validator, later, scale in origins(name, folder):
        corrected = validator.correct(later.drop(columns=["y", "cutoff"]))
        for model in MODELS:
            errors = pd.DataFrame({"before": later[model], "after": corrected[model]})
            errors = errors.sub(later["y"], axis=0).abs().groupby(later["unique_id"]).mean()
            labels = {"model": model, "cutoff": later["cutoff"].iloc[0]}
            gain = validator.by_model_.loc[model, "gain"]
            rows.append(errors.div(scale, axis=0).assign(**labels, gain=gain, scale=scale))
    return pd.concat(rows).reset_index()


def change(errors):
    return 100 * (errors["after"].sum() / errors["before"].sum() - 1)


def with_interval(errors, column="after"):
    """Give the mean change over the models, with a 90% interval by resampling."""
    cells = errors.set_index(["model", "unique_id", "cutoff"]).sort_index()
    before, after = (
        cells[name].to_numpy().reshape(cells.index.levshape) for name in ("before", column)
    )
    rng = np.random.default_rng(0)
    series, windows = (rng.multinomial(n, np.ones(n) / n, 1000) for n in before.shape[1:])
    sums = [np.einsum("msw,bs,bw->bm", each, series, windows) for each in (before, after)]
    low, high = np.quantile(100 * (sums[1] / sums[0] - 1).mean(axis=1), [0.05, 0.95])
    mean = 100 * (after.sum(axis=(1, 2)) / before.sum(axis=(1, 2)) - 1).mean()
    return f"{mean:+.1f} ({low:+.1f} to {high:+.1f})"


def labelled(name):
    return name if name in UNSEEN else f"{name} †"


def by_panel(study):
    rows = {}
    for name, panel in ALL_PANELS.items():
        errors = errors_of(name, study.options.cache)
        models = errors.groupby("model")[["before", "after"]]
        windows = errors.groupby(["model", "cutoff"])[["before", "after"]].apply(change)
        rows[labelled(name)] = {
            "Series": errors["unique_id"].nunique(),
            "Horizon": panel.horizon,
            "Mean of the models": with_interval(errors),
            "Most accurate model": f"{models.apply(change)[models.mean()['before'].idxmin()]:+.1f}",
            "Least gain": f"{models.apply(change).max():+.1f}",
            "Worst single window": f"{windows.max():+.1f}",
        }
    return markdown(pd.DataFrame(rows).T.rename_axis("Panel"))


def promises(study):
    errors = pd.concat(
        {name: errors_of(name, study.options.cache) for name in UNSEEN}, names=["panel"]
    )
    cases = ["panel", "model", "cutoff"]
    groups = errors[errors["gain"] > 0].groupby(cases)
    promised, kept = 100 * groups["gain"].max(), -groups[["before", "after"]].apply(change)
    overall = errors.groupby(["panel", "model"])[["before", "after"]].apply(change)
    return (
        f"On the seven new panels, the mean change is {overall.mean():+.1f}%. A model was "
        f"corrected in {len(kept)} of their {errors.groupby(cases).ngroups} cases. "
        f"For those, `gain` promised {promised.mean():.0f}% on average and the next window gained "
        f"{kept.mean():.0f}%."
    )


def later_forecasts(table, n_learnt):
    """Yield each model's forecasts of the last four windows, before and after correction."""
    window = table["cutoff"].rank(method="dense") - 1
    validator = BacktestValidator(
        predicted=SIMPLE_MODELS, exog=[*table.filter(["promotion"])] or None
    )
    for end in range(n_learnt, n_learnt + 4):
        later = table[window == end]
        validator.fit(table[window.between(end - n_learnt, end - 1)])
        corrected = validator.correct(later.drop(columns=["y", "cutoff"]))
        for model in SIMPLE_MODELS:
            yield later[["y", "scale"]].assign(
                model=model, before=later[model], after=corrected[model]
            )


def other_kinds(study):
    rows = {}
    for name, (load, season, horizon, alone) in KINDS.items():
        n_learnt = 20 if alone else LEARNT
        table = simple_backtest(*load(), season, horizon, n_learnt + 4)
        tables = [each for _, each in table.groupby("unique_id")] if alone else [table]
        found = pd.concat(part for each in tables for part in later_forecasts(each, n_learnt))
        forecasts = found[["before", "after"]]
        errors = forecasts.sub(found["y"], axis=0).div(found["scale"], axis=0)
        absolute, squared = (
            (errors.abs() ** power).groupby(found["model"]).apply(change) for power in (1, 2)
        )
        totals = found.groupby("model")[["y", "before", "after"]].sum()
        missed = 100 * (totals[["before", "after"]].div(totals["y"], axis=0) - 1).abs().max()
        rows[name] = {
            "Absolute error (%)": f"{absolute.mean():+.1f} (worst {absolute.max():+.1f})",
            "Squared error (%)": f"{squared.mean():+.1f} (worst {squared.max():+.1f})",
            "Total missed by, at worst (%)": "{:.1f} → {:.1f}".format(*missed),
        }
    return markdown(pd.DataFrame(rows).T.rename_axis("Data"))


def boosted_errors(name, folder):
    """Return the errors when sktime adds an autoregression of the in-sample residuals."""
    from sktime.forecasting.auto_reg import AutoREG
    from sktime.forecasting.naive import NaiveForecaster
    from sktime.forecasting.residual_booster import ResidualBoostingForecaster
    from sktime.forecasting.statsforecast import StatsForecastAutoETS
    from sktime.transformations.impute import Imputer

    path = folder / f"boosted {name}.parquet"
    errors = errors_of(name, folder)
    panel, data = PANELS[name], history(name).set_index(["unique_id", "ds"])["y"]
    bases = {
        "SeasonalNaive": NaiveForecaster(sp=panel.season),
        "AutoETS": StatsForecastAutoETS(panel.season),
    }
    chosen = errors["unique_id"].isin(errors["unique_id"].unique()[:BOOSTED_SERIES])
    errors = errors[chosen & errors["model"].isin(bases)].copy()
    if not path.exists():
        for row in errors.itertuples():
            y = data[row.unique_id]
            known = y[: row.cutoff].reset_index(drop=True)
            residuals = Imputer("constant", value=0) * AutoREG([1, 2, 3, panel.season])
            model = ResidualBoostingForecaster(bases[row.model], residuals)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                forecasts = model.fit(known).predict(range(1, panel.horizon + 1)).to_numpy()
            actual = y.to_numpy()[len(known) :][: panel.horizon]
            errors.loc[row.Index, "boosted"] = np.abs(actual - forecasts).mean() / row.scale
        errors[["boosted"]].to_parquet(path)
    return errors.assign(boosted=pd.read_parquet(path)["boosted"])


def baseline(study):
    rows = {}
    for name in PANELS:
        errors = boosted_errors(name, study.options.cache)
        rows[name] = {
            f"{model}, {title}": with_interval(errors[errors["model"] == model], column)
            for model in ("SeasonalNaive", "AutoETS")
            for title, column in (("corrected", "after"), ("boosted", "boosted"))
        }
    return markdown(pd.DataFrame(rows).T.rename_axis("Panel"))


# Combining


def greedy_weights(errors, n_rounds=100):
    """Caruana's ensemble selection: add, again and again, the model that helps the most."""
    counts = np.zeros(errors.shape[1])
    for _ in range(n_rounds):
        counts[np.abs((errors @ counts)[:, None] + errors).mean(axis=0).argmin()] += 1
    return counts / n_rounds


def by_auto_ensemble(past, later, path):
    """Give sktime's ensemble the same six windows of each series to learn its weights from."""
    from sktime.forecasting.compose import AutoEnsembleForecaster
    from sktime.forecasting.dummy import ForecastKnownValues

    if path.exists():
        return pd.read_parquet(path)["y"]
    found = pd.Series(np.nan, later.index, name="y")
    for key, own in past.groupby("unique_id"):
        ahead = later[later["unique_id"] == key]
        rows = pd.concat([own[:2], own, ahead], ignore_index=True)  # the first two only train
        models = [
            (name, ForecastKnownValues(rows[[name]].set_axis(["y"], axis=1))) for name in MODELS
        ]
        ensemble = AutoEnsembleForecaster(models, test_size=len(own), random_state=0)
        ensemble.fit(rows["y"][: -len(ahead)])
        found[ahead.index] = ensemble.predict(range(1, len(ahead) + 1)).to_numpy()
    found.to_frame().to_parquet(path)
    return found


def combining(study):
    rows = {}
    for name in ALL_PANELS:
        errors = []
        for past, validator, later, scale in origins(name, study.options.cache):
            scaled = past[MODELS].sub(past["y"], axis=0).div(past["unique_id"].map(scale), axis=0)
            path = study.options.cache / f"ensemble {name} {len(errors)}.parquet"
            forecasts = {
                "Picked": later[scaled.abs().mean().idxmin()],
                "Mean": later[MODELS].mean(axis=1),
                "Median": later[MODELS].median(axis=1),
                "Greedy selection": later[MODELS] @ greedy_weights(scaled.to_numpy()),
                "AutoEnsembleForecaster": by_auto_ensemble(past, later, path),
                "`combine`": validator.combine(later.drop(columns="y"))["combined"],
            }
            missed = pd.DataFrame(forecasts).sub(later["y"], axis=0).abs()
            means = missed.div(later["unique_id"].map(scale), axis=0).mean()
            errors.append({**means, "promised": validator.combined_gain_})
        means = pd.DataFrame(errors).mean()
        promised, picked = means.pop("promised"), means.pop("Picked")
        rows[name] = {**100 * (means / picked - 1), "`combined_gain_` promised": -100 * promised}
    found, parts = pd.DataFrame(rows).T, []
    for names, mark in ((UNSEEN, ""), (PANELS, " †")):
        part = found.loc[list(names)]
        overall = part.agg(["mean", "max"]).set_axis([f"**Mean**{mark}", f"**Worst**{mark}"])
        parts += [part.rename(index=labelled), overall]
    return markdown(pd.concat(parts).map("{:+.1f}".format).rename_axis("Panel"))


# Intervals


def conformal(past, later, model, level):
    """Statsforecast's ``conformal_distribution``, from each series' own errors at each step."""
    sizes = (past["y"] - past[model]).abs()
    keys = [
        [each["unique_id"], each.groupby(["unique_id", "cutoff"]).cumcount()]
        for each in (past, later)
    ]
    widths = sizes.groupby(keys[0]).agg(lambda own: np.quantile([-own, own], 0.5 + level / 200))
    widths = widths.reindex(pd.MultiIndex.from_arrays(keys[1])).to_numpy()
    return later[model] - widths, later[model] + widths


def judged(actual, low, high, level, scale):
    """Return the coverage in percent, and Winkler's mean interval score."""
    missed = np.maximum(low - actual, 0) + np.maximum(actual - high, 0)
    score = (high - low + 200 / (100 - level) * missed) / scale
    return {"coverage": 100 * (missed == 0).mean(), "score": score.mean()}


def ends(table, model, level):
    return table[f"{model}-lo-{level}"], table[f"{model}-hi-{level}"]


def interval_table(records, base):
    """Give each coverage, and in brackets its score's change from that of the ``base``."""
    means = pd.DataFrame(records).groupby(["Data", "Level", "kind"], sort=False).mean()
    kinds = means.index.unique("kind")
    coverage, score = (means[name].unstack(sort=False)[kinds] for name in ("coverage", "score"))
    change = 100 * (score.div(score[base], axis=0) - 1)
    texts = coverage.map("{:.0f}".format) + change.map(" ({:+.0f}%)".format)
    return markdown(texts.assign(**{base: coverage[base].map("{:.0f}".format)}))


def intervals(study):
    records = []
    for name in ALL_PANELS:
        for past, validator, later, scale in origins(name, study.options.cache):
            given, scales = later.drop(columns="y"), later["unique_id"].map(scale)
            resized, pooled = validator.correct(given), validator.correct(given, LEVELS)
            combined = validator.combine(given, LEVELS)
            for level in LEVELS:
                kinds = {
                    "AutoETS's own": ends(later, "AutoETS", level),
                    "Conformal": conformal(past, later, "AutoETS", level),
                    "Its own, after `correct`": ends(resized, "AutoETS", level),
                    "`correct(level=)`": ends(pooled, "AutoETS", level),
                    "`combine(level=)`": ends(combined, "combined", level),
                }
                records += [
                    {"Data": labelled(name), "Level": level, "kind": kind}
                    | judged(later["y"], *bounds, level, scales)
                    for kind, bounds in kinds.items()
                ]
    return interval_table(records, "AutoETS's own")


def simulated(rng, case, n_series=100, horizon=4):
    """Return seven windows of a sound forecast ``m``, and the deviation of its errors."""
    n_series, n_windows = (1, 16) if case == "One series, 15 windows" else (n_series, 7)
    key, window, step = np.indices((n_series, n_windows, horizon)).reshape(3, -1)
    time = horizon * window + step + 1
    level = rng.lognormal(4, 0.7, n_series)[key] * (
        1.04**time if case == "Growth of 4% a step" else 1
    )
    shocks = rng.normal(size=len(key))
    if case == "Half the variance is shared":
        shocks = (shocks + rng.normal(size=time.max() + 1)[time]) / np.sqrt(2)
    deviation = 0.08 * level * (1.04**time if case == "Only the noise grows" else 1)
    y = level + deviation * shocks
    if case == "A peak in the backtest":
        y *= np.where(np.abs(time - rng.integers(6, 20)) <= 1, 2.5, 1)
    if case == "Sparse counts":
        y, level = rng.poisson(level / 150), level / 150
    table = pd.DataFrame({"unique_id": key, "ds": time, "cutoff": horizon * window, "y": y})
    return table.assign(m=level), deviation, window == n_windows - 1


CASES = [
    "Independent errors",
    "Half the variance is shared",
    "Growth of 4% a step",
    "Only the noise grows",
    "A peak in the backtest",
    "Sparse counts",
    "One series, 15 windows",
]


def interval_trial(rng, case):
    table, deviation, is_later = simulated(rng, case)
    for level in LEVELS:
        width = norm.ppf(0.5 + level / 200) * deviation
        table[f"m-lo-{level}"], table[f"m-hi-{level}"] = table["m"] - width, table["m"] + width
    past, later = table[~is_later], table[is_later]
    validator = BacktestValidator().fit(past)
    pooled = validator.correct(later.drop(columns="y"), LEVELS)
    found = {}
    for level in LEVELS:
        kinds = {
            "Conformal": conformal(past, later, "m", level),
            "`correct(level=)`": ends(pooled, "m", level),
        }
        for kind, bounds in kinds.items():
            found[f"{level}|{kind}"] = judged(later["y"], *bounds, level, later["m"])
        found[f"p {level}"] = validator.by_interval_["pvalue"]["m", level]
    return found


def simulated_intervals(study):
    found = study.trials(interval_trial, [(case,) for case in CASES], share=0.3)
    records = [
        {"Data": case, "Level": int(name[:2]), "kind": name[3:]} | each
        for (case,), table in found.items()
        for name, cells in table.filter(like="|").items()
        for each in cells
    ]
    exact = [
        table for (case,), table in found.items() if "peak" not in case and "Sparse" not in case
    ]
    worst = max(rejected(table.filter(like="p ")).max() for table in exact)
    return (
        f"{interval_table(records, 'Conformal')}\n\nWhere the model's own intervals are exact, "
        f"`by_interval_` rejects their coverage in at most {worst:.1f}% of these backtests, at the "
        "5% level."
    )


if __name__ == "__main__":
    Study(__doc__, "evidence/correction.md").run(
        by_panel,
        promises,
        other_kinds,
        baseline,
        combining,
        intervals,
        simulated_intervals,
    )
