"""What a reader is shown: a short summary, only charts with something in them, and plain words."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from backtest.panels import at_cutoff, backtest_of, persistent
from sktime.forecasting.compose import TransformedTargetForecaster
from sktime.forecasting.naive import NaiveForecaster
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.boxcox import LogTransformer
from support import panel, quick, series

from sk_portmanteau import BacktestValidator, CorrectedForecaster
from sk_portmanteau._core.wording import counted, quoted, some_of
from sk_portmanteau.cli.main import _with_flags, main

pytestmark = pytest.mark.filterwarnings("ignore")
Y = 50 + series(80, ar=[0.9], seed=1)
PANEL = persistent(30, seed=1)


def titles(estimator):
    found = [ax.get_title() for ax in estimator.plot().axes]
    plt.close("all")
    return found


def test_the_summary_of_many_models_with_intervals_fits_on_one_screen():
    models = {}
    for i, weight in enumerate(np.linspace(0, 1, 12)):
        forecast = 100 + weight * (at_cutoff(PANEL) - 100)
        models |= {f"m{i}": forecast, f"m{i}-lo-80": forecast - 1, f"m{i}-hi-80": forecast + 1}
    validator = BacktestValidator().fit(backtest_of(PANEL, **models)[0])
    lines = validator.summary().splitlines()
    assert [line.partition(":")[0] for line in lines[:3]] == ["Rejected", "How much", "What to try"]
    assert len(lines) <= 20
    assert sum(-(-len(line) // 100) or 1 for line in lines) <= 30
    assert "These are 8 of 12 rows" in lines[-1]
    assert "bias by step ahead" in validator.to_html()


def test_the_summary_sizes_the_fault_of_the_model_that_is_rejected():
    steps = (np.arange(PANEL.shape[1]) - 1) % 7 + 1
    sound = 100 + 0.9**steps * (at_cutoff(PANEL) - 100)
    validator = BacktestValidator().fit(backtest_of(PANEL, sound=sound, flat=100.0)[0])
    verdict, size, _, accuracy = validator.summary().splitlines()[:4]
    share, pvalue = validator.by_model_.loc["flat", ["removable_share", "pvalue_vs_best"]]
    assert verdict.startswith("Rejected: the errors of 'flat' are predictable (")
    assert size == f"How much: earlier errors predict {share:.0%} of the squared error of 'flat'."
    assert "The runner-up, 'flat', has" in accuracy
    assert f"(p = {pvalue:.2g})" in accuracy


def test_a_backtest_of_one_step_shows_nothing_by_step():
    table = backtest_of(PANEL, 1, flat=100.0, last=at_cutoff(PANEL, 1))[0]
    validator = BacktestValidator().fit(table)
    assert "Models" in titles(validator)
    assert not [title for title in titles(validator) if "step" in title]
    assert "by step" not in validator.to_html()


def test_a_chart_of_the_null_needs_replicates_or_a_known_distribution():
    assert len(titles(quick("ljung_box", "asymptotic").fit(Y))) == 4
    assert len(titles(quick("gvtest", "imhof").fit(Y))) == 3


def test_a_pipeline_that_ends_in_a_test_shows_its_verdict_in_a_notebook():
    tested = NaiveForecaster("mean") * quick()
    for model in (LogTransformer() * tested, LogTransformer() * (LogTransformer() * tested)):
        plain = TransformedTargetForecaster(model.steps)
        assert isinstance(model, TransformedTargetForecaster)
        assert model._repr_mimebundle_()["text/plain"] == repr(plain)
        model.fit(Y)
        assert model._repr_mimebundle_()["text/plain"].startswith("Rejected: the residuals")
        assert "Rejected" in model._repr_html_()
        assert quick().fit(Y, model=model).to_dict() == quick().fit(Y, model=plain.fit(Y)).to_dict()


def test_a_corrected_forecaster_shows_the_verdict_and_its_gain_in_a_notebook():
    model = CorrectedForecaster(NaiveForecaster("mean"), ExpandingWindowSplitter([1, 2], 20, 2))
    assert "Rejected" not in model._repr_html_()
    shown = model.fit(Y)._repr_html_()
    assert "Rejected" in shown
    assert f"{model.gain_:.0%} less error" in shown


def test_a_regressor_that_the_correction_needs_is_named_as_the_user_named_it():
    X = series(82, seed=2).to_frame("price")
    model = CorrectedForecaster(NaiveForecaster("mean"), ExpandingWindowSplitter([1, 2], 20, 2))
    model.fit(Y + 9 * X["price"][:80], X=X[:80])
    with pytest.raises(ValueError, match=r"columns \['price'\] of X"):
        model.predict([1, 2])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name their column with group=", "name their column with --group"),
        ("so set group=['a', 'b']", "so set --group 'a' --group 'b'"),
        ("set window_start='t' in place of cutoff", "set --window-start 't' in place of cutoff"),
        ("with predicted= (--predicted)", "with --predicted"),
        ("use BacktestValidator(cutoff=None, actual='y')", None),
        ("at p_threshold=0.05, or cutoff=None", None),
    ],
)
def test_the_command_names_flags_where_python_names_parameters(text, expected):
    assert _with_flags(text) == (expected or text)


def test_an_error_of_the_command_names_the_flag(tmp_path, capsys):
    table = backtest_of(PANEL, flat=100.0)[0].rename(columns={"unique_id": "store"})
    table.drop(columns="store").to_csv(path := tmp_path / "backtest.csv", index=False)
    assert main(["check", str(path)]) == 2
    assert "give --cutoff cutoff for a backtest" in capsys.readouterr().err
    assert main(["check", str(path), "--cutoff", "cutoff"]) == 2
    assert capsys.readouterr().err.endswith("name their column with --group\n")


def test_names_and_counts_read_as_english():
    assert [some_of(list("abcde")[:n]) for n in (1, 2, 3, 5)] == [
        "'a'",
        "'a' and 'b'",
        "'a', 'b' and 'c'",
        "'a', 'b', 'c' and 2 more",
    ]
    assert quoted((np.int64(2), np.str_("a"))) == "(2, 'a')"
    assert [counted(n, "row") for n in (1, 2000)] == ["1 row", "2,000 rows"]


def test_a_comparison_shows_its_own_pvalue_and_the_rows_that_a_model_lacks():
    table = backtest_of(PANEL, old=at_cutoff(PANEL), new=100.0)[0]
    validator = BacktestValidator(baseline="old").fit(table.assign(new=table["new"][9:]))
    lines = validator.summary().splitlines()
    header = next(line for line in lines if line.startswith("model ")).split()
    assert "pvalue_vs_baseline" in header
    assert "pvalue" not in header
    assert "lacks 9 of the baseline's forecasts" in lines[0]


def test_only_the_interval_that_is_off_is_called_so():
    y = 100 + np.random.default_rng(0).standard_normal(PANEL.shape)
    bounds = {"m-lo-80": 98.72, "m-hi-80": 101.28, "m-lo-95": 98.6, "m-hi-95": 101.4}
    validator = BacktestValidator().fit(backtest_of(y, m=100.0, **bounds)[0])
    coverage = validator.by_interval_["coverage"].iloc[1]
    assert f"The coverage of {coverage:.0%} is clearly off" in validator.summary()


def test_a_panel_with_an_untested_series_is_told_to_fix_that_before_a_bias():
    members = {"a": series(), "biased": series() + 3}
    assert "but those of 1 are biased" in quick().fit(panel(**members)).to_dict()["verdict"]
    step = quick().fit(panel(**members, flat=0 * series())).summary().splitlines()[2]
    assert step == "What to try: Fix or drop the series that could not be tested."
