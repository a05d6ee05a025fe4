"""The calibration study's parts on remote lags, other predictors and one-sided spikes."""

import numpy as np
import pandas as pd
from errors import ERRORS
from harness import markdown
from scipy.signal import lfilter
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from statsmodels.tsa.ar_model import AutoReg

from sk_portmanteau import PortmanteauTest

DAYS = pd.date_range("2022-01-01", periods=730)
MONTHS = pd.period_range("2010-01", periods=120, freq="M")
HOURS = pd.date_range("2024-01-01", periods=2016, freq="h")


def pvalue(rng, *data, predictors=None, **arguments):
    test = PortmanteauTest(predictors=predictors, random_state=int(rng.integers(2**31)))
    return test.fit(*data, **arguments).pvalue_


def at_a_remote_lag(rng, lag):
    shocks = rng.standard_normal(500 + lag)
    return {"p": pvalue(rng, shocks[lag:] + 0.25 * shocks[:-lag] if lag else shocks)}


def remote(study):
    rates = study.rates(at_a_remote_lag, [(lag,) for lag in (0, 12, 24, 48)], 2)["p"]
    return markdown(pd.DataFrame([rates.to_list()], columns=["None", "Lag 12", "Lag 24", "Lag 48"]))


def sound(rng, predictor, law, fit):
    times = DAYS if rng.random() < 0.5 else MONTHS
    errors = ERRORS[law](rng, len(times))
    exog = pd.DataFrame({"x": rng.standard_normal(len(times)).cumsum()}, times)
    exog["event"] = (rng.random(len(times)) < 0.1) * 1.0
    arguments = {"exog": exog} if predictor == "exog" else {}
    if fit == "AR(1)":
        y = AutoReg(pd.Series(lfilter([1], [1, -0.7], errors), times), 1).fit()
    elif fit == "regression":
        y = exog["x"] + errors
        arguments = {"model": LinearRegression().fit(exog[["x"]], y), "exog": exog}
        if predictor != "exog":
            arguments["exog"] = exog[["x"]]
    else:
        y = pd.Series(errors, times)
    return {"p": pvalue(rng, y, predictors=[predictor], **arguments)}


def predictor_sizes(study):
    laws = [("none", law) for law in ("Gaussian", "GARCH", "skewed")]
    laws += [("AR(1)", "Gaussian"), ("AR(1)", "GARCH"), ("regression", "Gaussian")]
    cells = [
        (predictor, law, fit)
        for fit, law in laws
        for predictor in ("calendar", "shift", "exog", "forecast")
        if (predictor, fit) != ("forecast", "none")
    ]
    rates = study.rates(sound, cells, 2)["p"].rename_axis([None, "Errors", "Fit"])
    return markdown(rates.reorder_levels([2, 1, 0]).unstack(sort=False))


def with_effect(rng, times, marks, share):
    effect = (marks - marks.mean()) / marks.std() * np.sqrt(share / (1 - share))
    return pd.Series(effect + rng.standard_normal(len(times)), times)


def omitted(rng):
    exog = pd.DataFrame({"x": rng.standard_normal(200)})
    return "exog", [with_effect(rng, exog.index, exog["x"], 0.33)], {"exog": exog}


def too_timid(rng):
    features = rng.standard_normal((200, 1))
    model = LinearRegression().fit(features, features[:, 0])
    y = 1.5 * features[:, 0] + rng.standard_normal(200)
    return "forecast", [y], {"model": FrozenEstimator(model), "exog": features}


def shifted(rng):
    y = lfilter([1], [1, -0.5], rng.standard_normal(200)) + 1.5 * (np.arange(200) >= 100)
    return "shift", [AutoReg(y, 1).fit()], {}


def on_the_calendar(times, marks, share):
    return lambda rng: ("calendar", [with_effect(rng, times, marks * 1.0, share)], {})


FAULTS = {
    "The weekend, 7% of the variance; 182 days": on_the_calendar(
        DAYS[:182], DAYS[:182].day_of_week > 4, 0.07
    ),
    "December, 14%; 96 months": on_the_calendar(MONTHS[:96], MONTHS[:96].month == 12, 0.14),
    "The first of the month, 22%; 365 days": on_the_calendar(DAYS[:365], DAYS[:365].day == 1, 0.22),
    "A shift of 1.5 shocks midway, after an AR(1) fit; 200 points": shifted,
    "The forecast itself, 20%; 200 points": too_timid,
    "An omitted regressor, 33%; 200 points": omitted,
}


def faulty(rng, case):
    predictor, data, arguments = FAULTS[case](rng)
    plain = {} if predictor == "exog" else arguments
    return {
        "Default": pvalue(rng, *data, **plain),
        "With the predictor": pvalue(rng, *data, predictors=[predictor], **arguments),
    }


def predictor_power(study):
    rates = study.rates(faulty, [(case,) for case in FAULTS])
    return markdown(rates.set_axis(pd.Index(list(FAULTS), name="The errors depend on")))


#: The times, when spikes can happen, and their chance then.
SPIKES = {
    "Four hours of the day, 17 expected": (HOURS, np.isin(HOURS.hour, [17, 18, 19, 20]), 0.05),
    "The same, 7 expected": (HOURS, np.isin(HOURS.hour, [17, 18, 19, 20]), 0.02),
    "The same, 50 expected": (HOURS, np.isin(HOURS.hour, [17, 18, 19, 20]), 0.15),
    "Summer days, 15 expected": (DAYS, np.isin(DAYS.month, [6, 7, 8]), 0.08),
    "Saturdays, 10 expected": (DAYS, DAYS.day_of_week == 5, 0.1),
}


def spiked(rng, case, size):
    times, possible, chance = SPIKES[case]
    chances = chance * possible
    errors = rng.standard_normal(len(times)) + size * ((rng.random(len(times)) < chances) - chances)
    return {"p": pvalue(rng, pd.Series(errors, times))}


def spikes(study):
    rates = study.rates(spiked, [(case, size) for case in SPIKES for size in (10, 25)], 0.6)["p"]
    table = rates.unstack(sort=False).add_prefix("Spikes of ")
    return markdown(table.rename_axis("Spikes in"))
