"""Sizes of the gates that join several verdicts, for docs/evidence/families.md."""

import pandas as pd
import statsmodels.api as sm
from harness import Study, markdown
from scipy.signal import lfilter
from sktime.forecasting.auto_reg import AutoREG
from sktime.split import ExpandingGreedySplitter
from sktime.transformations.hierarchical.aggregate import Aggregator

import sk_portmanteau as skp


def process(rng, n, wrong):
    """An AR(1) or, if ``wrong``, an autoregression with a further term at lag 4."""
    return 20 + lfilter([1], [1, -0.5, 0, 0, -0.35 * wrong], rng.standard_normal(n + 100))[100:]


def two_tests(rng, wrong):
    tests = [skp.PortmanteauTest(residual_transform=t, random_state=rng) for t in (None, "squared")]
    model = skp.DiagnosedForecaster(AutoREG(1), tests, "ignore")
    return model.fit(pd.Series(process(rng, 200, wrong))).passed_


def three_statistics(rng, wrong):
    test = skp.PortmanteauTest(
        ["box_pierce", "ljung_box", "gvtest"], "asymptotic", lags=[5, 10, 15]
    )
    return test.fit(sm.tsa.AutoReg(process(rng, 200, wrong), 1).fit()).passed_


def hierarchy(rng, wrong):
    y = pd.concat({name: pd.Series(process(rng, 200, wrong)) for name in "abcd"}).to_frame("y")
    model = Aggregator() * AutoREG(1) * skp.PortmanteauTest(random_state=rng)
    return model.set_params(on_failure="ignore").fit(y.rename_axis(["series", "time"])).passed_


def search(rng, y, n_folds):
    test = skp.BacktestValidator(skp.PortmanteauTest(tolerance=0.01, random_state=rng))
    cv = ExpandingGreedySplitter(4, folds=n_folds)
    return skp.GatedSearchCV(AutoREG(1), cv, {}, test=test, if_none_pass="warn").fit(y).passed_


def folds_of_a_series(rng, wrong):
    return search(rng, pd.Series(process(rng, 300, wrong)), 25)


def folds_of_a_panel(rng, wrong):
    y = pd.concat({i: pd.Series(process(rng, 200, wrong)) for i in range(10)}).to_frame("y")
    return search(rng, y.rename_axis(["series", "time"]), 6)


#: Each gate, and the share of the series that it is run on.
GATES = {
    "Two tests: of the residuals and of their squares": (two_tests, 1),
    "Three statistics at three lags, `asymptotic`": (three_statistics, 1),
    "`Aggregator`, four series and their total": (hierarchy, 1),
    "A search with `BacktestValidator`: one series, 25 folds": (folds_of_a_series, 0.5),
    "The same: 10 series, 6 folds": (folds_of_a_panel, 0.3),
}


def gate(rng, name, wrong):
    return {"rejected": not GATES[name][0](rng, wrong)}


def joined_gates(study):
    rows = {}
    for name, (_, share) in GATES.items():
        (true,) = study.trials(gate, [(name, 0)], share).values()
        (wrong,) = study.trials(gate, [(name, 1)], 0.1).values()
        size, power = (100 * each["rejected"].mean() for each in (true, wrong))
        rows[name] = {"Size": size, "Power": power, "Series": f"{len(true):,}"}
    return markdown(pd.DataFrame(rows).T.rename_axis("Gate"))


if __name__ == "__main__":
    Study(__doc__, "evidence/families.md").run(joined_gates)
