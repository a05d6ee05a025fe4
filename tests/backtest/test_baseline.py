"""A challenger against the model in service."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from backtest.panels import at_cutoff, backtest_of, persistent
from scipy.stats import ttest_1samp
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter
from support import quick

from sk_portmanteau import BacktestValidator, DiagnosticWarning, GatedSearchCV

pytestmark = pytest.mark.filterwarnings(
    "error::sk_portmanteau.DiagnosticWarning", "error::RuntimeWarning"
)
Y = persistent(30)
BETTER = 100 + 0.4 * (at_cutoff(Y) - 100)
NOISY = BETTER + np.random.default_rng(1).normal(0, 40, Y.shape)
TABLE = backtest_of(Y, champion=100.0, better=BETTER, noisy=NOISY)[0]


def fitted(table=TABLE, test=None, **options):
    return BacktestValidator(test, **{"baseline": "champion"} | options).fit(table)


def test_accuracy_decides_and_predictable_errors_do_not():
    validator = fitted()
    rows = validator.by_model_
    assert rows["passed"].tolist() == [True, True, False]
    assert rows["pvalue"]["better"] < 0.05 < rows["pvalue"]["noisy"]
    first, step, *others = validator.summary().splitlines()
    assert re.match(
        r"Rejected: .*'better' has \d+% less error \(clearly better.*'noisy' has .* times", first
    )
    assert step.startswith("What to try: Promote 'better'.")
    assert any(line.startswith("Predictable errors") for line in others)
    assert pickle.loads(pickle.dumps(validator)).to_dict() == validator.to_dict()


def test_the_ratio_and_its_pvalue_are_of_that_pair_alone():
    errors = TABLE[["better", "champion"]].sub(TABLE["y"], axis=0).abs()
    scaled = errors.div(errors.mean(axis=1).groupby(TABLE["unique_id"]).transform("mean"), axis=0)
    differences = (scaled["better"] - scaled["champion"]).groupby(TABLE["cutoff"]).sum()
    expected = [scaled["better"].sum() / scaled["champion"].sum(), ttest_1samp(differences, 0)[1]]
    for validator in (fitted(), fitted(predicted="better")):
        row = validator.by_model_.loc["better", ["relative_to_baseline", "pvalue_vs_baseline"]]
        assert row.tolist() == pytest.approx(expected)
    assert validator.passed_
    assert validator.update(TABLE[-7:]).passed_


@pytest.mark.parametrize(
    ("excess", "tolerance", "passed"), [(0, 0, 1), (0.04, 0.05, 1), (0.06, 0.05, 0)]
)
def test_the_tolerance_is_the_limit(excess, tolerance, passed):
    table = TABLE.assign(new=100 - excess * (TABLE["y"] - 100))
    assert fitted(table, quick(tolerance=tolerance), predicted="new").passed_ == passed


@pytest.mark.parametrize("skipped", ["hard rows", "a series"])
def test_a_challenger_cannot_pass_by_skipping(skipped):
    is_hard = (TABLE["y"] - TABLE["noisy"]).abs() > (TABLE["y"] - 100).abs()
    new = TABLE["noisy"].mask(is_hard) if skipped == "hard rows" else TABLE["better"][42:]
    validator = fitted(TABLE.assign(new=new), predicted="new")
    row = validator.by_model_.loc["new"]
    assert (validator.passed_, row["relative_to_baseline"] < 1) == (False, True)
    assert f"lacks {row['n_skipped']:,} of the baseline's" in validator.summary().splitlines()[0]


def test_rows_that_the_baseline_lacks_are_left_out():
    table = TABLE.assign(
        champion=TABLE["champion"][42:], better=TABLE["better"] + 50 * (TABLE.index < 42)
    )
    ratios = [fitted(each).by_model_["relative_to_baseline"] for each in (table, TABLE[42:])]
    np.testing.assert_allclose(*ratios)
    assert "on the 1,218 of its 1,260 rows" in fitted(table).summary().splitlines()[0]


def test_one_absurd_forecast_fails_a_challenger():
    with pytest.warns(DiagnosticWarning, match="far beyond"):
        validator = fitted(
            TABLE.assign(new=TABLE["better"].mask(TABLE.index == 9, 1e9)), predicted="new"
        )
    assert validator.by_model_["relative_to_baseline"]["new"] < 1
    assert not validator.passed_


def test_one_window_is_enough():
    validator = fitted(TABLE[TABLE["cutoff"] == TABLE["cutoff"].max()], predicted="better")
    assert validator.passed_
    assert "too few windows to tell" in validator.to_html()
    assert validator.to_metrics()["passed"] == 1


def test_a_dict_names_the_baseline_by_its_key():
    tables = {name: TABLE[["unique_id", "ds", "cutoff", "y", name]] for name in TABLE.columns[4:]}
    assert fitted(tables, predicted="better").passed_


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.drop(columns="champion"), "not among the models"),
        (TABLE.drop(columns=["better", "noisy"]), "no model to compare"),
        (TABLE.assign(champion=np.nan), "has no forecast"),
        (TABLE.drop(columns="noisy").assign(v2=TABLE["better"] * 3), "may be a challenger"),
    ],
)
def test_a_useless_baseline_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        fitted(table)


def test_a_search_has_no_baseline():
    cv = ExpandingWindowSplitter(1, 20)
    search = GatedSearchCV(NaiveForecaster(), cv, {}, test=BacktestValidator(baseline="y_pred"))
    with pytest.raises(ValueError, match="baseline"):
        search.fit(pd.Series(Y[0]))
