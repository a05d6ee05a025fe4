"""`update` in a scheduled job, what a validator stores, and the map over groups of series."""

import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from support import ROOT, quick

from sk_portmanteau import BacktestValidator, DiagnosticWarning
from sk_portmanteau.backtest import correction, panel

pytestmark = pytest.mark.filterwarnings("error::sk_portmanteau.DiagnosticWarning")
DAYS = pd.date_range("2024-01-01", periods=400)


def backtest(n_series=8, windows=9, spacing=3, horizon=3):
    rng = np.random.default_rng(0)
    y = 50 + lfilter([1], [1, -0.8], rng.standard_normal((400, 400)))
    key, window, step = np.indices((n_series, windows, horizon)).reshape(3, -1)
    cutoff = spacing * window
    table = pd.DataFrame({"unique_id": key, "ds": DAYS[cutoff + step + 1], "cutoff": DAYS[cutoff]})
    table = table.assign(y=y[key, cutoff + step + 1], flat=50.0, fold=window, h=step + 1)
    return table.assign(ar=50 + 0.8 ** (step + 1) * (y[key, cutoff] - 50))


def validator(**options):
    return BacktestValidator(quick(tolerance=0.01), **options)


def assert_same(first, second):
    for name in ("by_model_", "by_series_", "by_step_", "by_interval_"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), rtol=1e-9)


ORIGINS = {
    "cutoff": (["fold", "h"], {}),
    "fold": (["cutoff", "h"], {}),
    "step": (["cutoff", "fold"], {"step": "h"}),
}


@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize("spacing", [3, 2])
def test_retries_and_late_or_restated_actuals_end_as_one_fit_does(origin, spacing):
    dropped, options = ORIGINS[origin]
    whole = backtest(spacing=spacing)
    last = whole["fold"] == 8
    table = whole.drop(columns=dropped)
    expected = validator(**options).fit(table)
    new = table[last]
    for first in (
        new,
        new.assign(y=new["y"].where(whole["h"] == 1)),
        new.assign(y=new["y"] - 1, ar=0.0),
    ):
        found = validator(**options).fit(table[~last])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "At the end of the backtest")  # of the wrong rows
            found.update(first)
        found.update(new)
        assert_same(found, expected)
        assert found.update(new).update(new[whole["h"][last] == 2]).summary() == expected.summary()


def test_actual_values_may_come_alone_and_a_blank_erases_nothing():
    table = backtest(spacing=2)
    blank = table.assign(y=table["y"].where(table["ds"] < DAYS[15]))
    actual = table[["unique_id", "ds", "y"]].drop_duplicates(["unique_id", "ds"])
    expected = validator().fit(table)
    assert_same(validator().fit(blank).update(actual), expected)
    assert_same(validator().fit(blank).update(None, actual), expected)
    assert_same(validator().fit(table).update(blank), expected)


def test_a_failed_update_and_a_later_edit_of_the_table_change_nothing():
    table = backtest().assign(promotion=1.0)
    first = table[table["fold"] < 7].copy()
    fitted = validator(exog="promotion").fit(first)
    first.loc[:, ["y", "flat", "promotion"]] /= 1000
    with pytest.raises(ValueError, match="infinite"):
        fitted.update(table.assign(y=np.inf))
    assert_same(fitted.update(table[table["fold"] >= 7]), validator(exog="promotion").fit(table))


def test_a_column_keeps_the_role_that_it_had_in_the_fit():
    table = backtest()
    fitted = validator().fit(table[table["fold"] < 8])
    with pytest.warns(DiagnosticWarning, match="far beyond|far larger"):
        assert len(fitted.update(table[table["fold"] == 8].assign(ar=1e6)).by_model_) == 2


def test_new_series_and_models_join():
    table = backtest()
    old = table[table["unique_id"] % 2 == 1].drop(columns="ar")
    assert_same(validator().fit(old).update(table), validator().fit(table))


@pytest.mark.parametrize("origin", ORIGINS)
def test_max_windows_keeps_the_latest_and_the_size_level(origin):
    dropped, options = ORIGINS[origin]
    whole = backtest(windows=20, spacing=1, horizon=2)
    table = whole.drop(columns=dropped)
    fitted = validator(max_windows=8, **options).fit(table[whole["fold"] < 12])
    sizes = []
    for fold in range(12, 20):
        sizes.append(len(pickle.dumps(fitted.update(table[whole["fold"] == fold]))))
    assert max(sizes) < 1.02 * min(sizes)
    assert_same(fitted, validator(**options).fit(table[whole["fold"] >= 12]))
    assert_same(fitted.update(table[whole["fold"] < 3]), fitted.clone().fit(table))
    with pytest.raises(ValueError, match="max_windows"):
        validator(max_windows=0).fit(whole)


def test_a_correction_is_learnt_once_and_only_when_it_is_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr(correction.Correction, "fit", lambda *a, **k: calls.append(a))
    fitted = validator(predicted="ar").fit(backtest(windows=8)).update(backtest())
    assert fitted.raise_if_failed().score() == fitted.pvalue_
    opened = pickle.loads(pickle.dumps(fitted))
    assert len(opened.by_series_) == 8
    assert not calls
    assert opened.by_model_["gain"].tolist() == [0]
    opened.summary()
    assert len(calls) == 1


# What is stored


def test_a_stored_validator_names_only_public_classes():
    table = backtest(20).assign(price=lambda t: t["y"].round())
    fitted = validator(exog="price").fit(table[table["fold"] < 8])
    later = table[table["fold"] == 8].drop(columns="y")
    corrected = fitted.correct(later)
    saved = pickle.dumps(fitted)
    texts = {arg for _, arg, _ in pickletools.genops(saved) if isinstance(arg, str)}
    assert {text for text in texts if text.startswith("sk_portmanteau")} == {"sk_portmanteau"}
    assert "the regressors" not in texts
    assert pickle.loads(saved).correct(later).equals(corrected)


def test_a_validator_of_a_later_format_is_refused():
    state = validator().fit(backtest()).__getstate__()
    state["_result"]["format_version"] += 1
    with pytest.raises(ValueError, match="saved by a later"):
        validator().__setstate__(state)


@pytest.mark.skipif(pd.__version__ < "3", reason="an older pandas cannot open pandas 3's objects")
@pytest.mark.parametrize("name", ["backtest_effects", "backtest_effects_updated"])
def test_a_validator_of_release_0_3_warns_once_that_it_learns_anew_and_can_be_updated(name):
    from data.store import promotions

    past, later = promotions()
    old = pickle.loads((ROOT / f"tests/data/release_0_3/{name}.pickle").read_bytes())
    old = pickle.loads(pickle.dumps(old))
    assert "using the regressors and the day of the week" in old.summary()
    with pytest.warns(DiagnosticWarning, match="learnt anew"):
        corrected = old.correct(later)
    assert old.correct(later).equals(corrected)
    assert_same(old.update(past[-4:]), old.clone().fit(past))


# The groups of series


@given(st.integers(1, 7), st.sampled_from([(5, 1, 1), (9, 3, 3), (14, 1, 2)]))
def test_no_result_depends_on_how_the_series_are_grouped(size, layout):
    table = backtest(8, *layout).assign(**{"ar-lo-80": 49.0, "ar-hi-80": 51.0})
    table = table[table["fold"] >= table["unique_id"] % 2]
    table["flat"] = table["flat"].mask(table.index == 3)
    test = quick(bias=True, predictors=["shift"])
    expected = BacktestValidator(test).fit(table)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(panel, "_ROWS_IN_A_GROUP", size * len(table) / 8)
        assert_same(BacktestValidator(test).fit(table), expected)


@pytest.mark.parametrize("layout", [(40, 1, 1), (14, 2, 2)])
def test_a_series_gets_the_same_test_in_a_panel_of_100_and_of_101(layout):
    table = backtest(101, *layout).drop(columns="flat")
    smaller, larger = (validator().fit(table[table["unique_id"] < n]) for n in (100, 101))
    np.testing.assert_allclose(larger.by_series_["pvalue"][:100], smaller.by_series_["pvalue"])
    assert larger.to_dict()["null"] == smaller.to_dict()["null"]


@pytest.mark.parametrize("options", [{}, {"predicted": ["flat", "ar"]}])
@pytest.mark.parametrize("layout", ["rows", "dict"])
def test_models_may_be_updated_one_at_a_time(layout, options):
    table = backtest().drop(columns="h")
    rows = table.melt(["unique_id", "ds", "cutoff", "y", "fold"], var_name="model")

    def laid_out(rows):
        by_model = {
            name: each.drop(columns="model") for name, each in rows.groupby("model", sort=False)
        }
        return rows if layout == "rows" else by_model

    fitted = validator(**options).fit(laid_out(rows[rows["fold"] < 8]))
    for _, part in rows[rows["fold"] == 8].groupby("model"):
        fitted.update(laid_out(part))
    assert_same(fitted, validator(**options).fit(laid_out(rows)))


def test_a_model_keeps_its_name_when_its_key_brings_it_alone():
    table = backtest()
    fitted = validator().fit({"a": table}).update({"a": table.drop(columns="flat")})
    assert fitted.by_model_.index.tolist() == ["a: flat", "a: ar"]


@pytest.mark.parametrize("time", ["ds", ["year", "month", "day"]])
def test_actual_values_come_apart_under_the_backtests_own_keys(time):
    table = backtest().rename(columns={"unique_id": "sku"}).assign(store="north")
    if time != "ds":
        table = table.assign(**{name: getattr(table["ds"].dt, name) for name in time}).drop(
            columns="ds"
        )
    options = {"group": ["store", "sku"], "time": time}
    whole = validator(**options).fit(table)
    actual = table[["store", "sku", *np.atleast_1d(time).tolist(), "y"]]
    forecasts, is_last = table.drop(columns="y"), table["fold"] == 8
    fitted = validator(**options).fit(forecasts[~is_last], actual)
    fitted.update(forecasts[is_last], actual[~is_last])  # the last are not known yet
    assert_same(fitted.update(actual[is_last]), whole)


def test_late_actual_values_may_repeat_and_have_other_columns():
    table = backtest(spacing=1)
    late = table[["unique_id", "ds", "y"]].assign(loaded="today")
    fitted = validator().fit(table.assign(y=table["y"].where(table["ds"] < DAYS[9])))
    assert_same(fitted.update(late), validator().fit(table))
    with pytest.raises(ValueError, match="two values"):
        fitted.update(late.assign(y=np.arange(len(late))))
