"""What correcting real forecasts gains, for docs/evidence/correction.md.

Each model is backtested on six windows end to end, corrected, and scored on the next window. That
is done for four windows in turn. Needs what real_panels.py needs.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from harness import Study, markdown
from real_panels import N_WINDOWS, PANELS, backtest, history
from simple_panels import KINDS, simple_backtest
from simple_panels import MODELS as SIMPLE_MODELS

from sk_portmanteau import BacktestValidator

MODELS = ["SeasonalNaive", "Theta", "AutoETS", "Airline", "LightGBM", "Prophet"]
LEARNT = 6
#: The baseline refits each series at each cutoff, so it gets only so many.
BOOSTED_SERIES = 20


@cache
def errors_of(name, folder):
    """Return each model's scaled absolute errors, before and after, and the promised gains."""
    table, data = backtest(name, folder), history(name)
    early = data[data["ds"] < table["ds"].min()].groupby("unique_id")["y"]
    scale = early.apply(lambda y: y.diff(PANELS[name].season).abs().mean())
    window = table["cutoff"].rank(method="dense") - 1
    rows = []
    for end in range(LEARNT, N_WINDOWS):
        validator = BacktestValidator().fit(table[window.between(end - LEARNT, end - 1)])
        later = table[window == end]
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


def by_panel(study):
    rows = {}
    for name, panel in PANELS.items():
        errors = errors_of(name, study.options.cache)
        each = errors.groupby(["model", "cutoff"])[["before", "after"]].apply(change)
        means = errors.groupby("model")[["before", "after"]].mean()
        rows[name] = {
            "Series": errors["unique_id"].nunique(),
            "Horizon": panel.horizon,
            "Mean change (%)": with_interval(errors),
            "Corrected": f"{(each != 0).sum()} of {len(each)}",
            "Worst change (%)": f"{each.max():+.1f}",
            "Best model before": f"{means['before'].idxmin()}, {means['before'].min():.3f}",
            "Best model after": f"{means['after'].idxmin()}, {means['after'].min():.3f}",
        }
    return markdown(pd.DataFrame(rows).T.rename_axis("Panel"))


def by_model(study):
    rows = {}
    for name in PANELS:
        means = errors_of(name, study.options.cache).groupby("model")[["before", "after"]].mean()
        rows[name] = {m: "{:.2f} → {:.2f}".format(*means.loc[m]) for m in MODELS}
    return markdown(pd.DataFrame(rows).T.rename_axis("Panel"))


def promises(study):
    errors = pd.concat(
        {name: errors_of(name, study.options.cache) for name in PANELS}, names=["panel"]
    )
    groups = errors[errors["gain"] > 0].groupby(["panel", "model", "cutoff"])
    promised, kept = 100 * groups["gain"].max(), -groups[["before", "after"]].apply(change)
    return (
        f"In the {len(kept)} cases that were corrected, `gain` promised {promised.mean():.0f}% on "
        f"average and the next window gained {kept.mean():.0f}%; their correlation is "
        f"{promised.corr(kept):.2f}. The least of those gains was {kept.min():.1f}%."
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


if __name__ == "__main__":
    Study(__doc__, "evidence/correction.md").run(
        by_panel, by_model, promises, other_kinds, baseline
    )
