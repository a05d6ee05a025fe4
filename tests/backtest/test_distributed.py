"""A backtest on Dask or Spark gives what its pandas table gives, and its rows stay there."""

import os
import pickle
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from backtest.panels import at_cutoff, backtest_of, persistent
from support import quick

from sk_portmanteau import BacktestValidator, DiagnosticWarning
from sk_portmanteau.backtest import correction, engines, stages, survey, verdicts

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
KEY = ["unique_id", "ds"]
pytestmark = pytest.mark.filterwarnings("ignore:::pyspark", "ignore:::pyspark.*")


def plain(n_series=30, n_days=50, horizon=7):
    y = persistent(n_series, n_days)
    last = at_cutoff(y, horizon)
    past, later = backtest_of(y, horizon, flat=100, naive=last, half=(last + 100) / 2)
    return past, later.drop(columns=["y", "cutoff"])


def untidy():
    """Return a panel with every kind of thing that is decided for all series together."""
    rng = np.random.default_rng(0)
    y, promotion = persistent(60), rng.random((60, 50)) < 0.2
    y += 15 * promotion
    y[:12] = rng.poisson(0.4, (12, 50))
    level = np.repeat([0.5, 100], [12, 48])[:, None]
    tables = backtest_of(y, flat=level, naive=at_cutoff(y), promotion=promotion)
    past, later = (
        table.assign(
            unique_id="item " + table["unique_id"].astype(str),
            shop=np.where(table["unique_id"] == 59, "rare", np.where(table.index % 2, "a", "b")),
            **{"flat-lo-80": table["flat"] - 5, "flat-hi-80": table["flat"] + 5},
        )
        for table in tables
    )
    past.loc[rng.random(len(past)) < 0.02, "y"] = np.nan
    past.loc[[700, 1500], "naive"] = [1e6, 2e6]
    past.loc[past["unique_id"] == "item 20", "naive"] = np.nan
    past = past[(past["cutoff"] > past["cutoff"].min()) | (past["unique_id"] > "item 3")]
    later.loc[[100, 300], "flat"] = [1e7, np.nan]
    later = pd.concat([later, later[:7].assign(unique_id="new")], ignore_index=True)
    return past, later.drop(columns=["y", "cutoff"])


def in_rows():
    past, later = plain()
    past = past.melt([*KEY, "cutoff", "y"], var_name="model", value_name="forecast")
    past = past[(past["model"] != "half") | (past["unique_id"] < 2)]
    return past, later.melt(KEY, var_name="model", value_name="forecast")


def hierarchy():
    y = persistent(8)
    y[0] = y[1:].sum(axis=0)
    tables = backtest_of(y, flat=np.r_[630, [90] * 7][:, None])
    return [t.assign(region="north", unique_id=t["unique_id"] * 10) for t in tables]


CASES = {
    "untidy": (untidy, {"exog": ["promotion", "shop"]}),
    "by volume": (untidy, {"weight_by": "volume", "predicted": ["flat"], "baseline": "naive"}),
    "each series tested": (lambda: plain(12, 61, 3), {"max_windows": 15}),
    "models in rows": (in_rows, {}),
    "a hierarchy": (hierarchy, {"group": ["region", "unique_id"]}),
    "one series": (lambda: [t.drop(columns="unique_id") for t in plain(1, 200, 2)], {}),
}


@pytest.fixture
def small_samples(monkeypatch):
    """Only the driver draws samples, so this holds on a cluster too."""
    for module, name in [
        (survey, "_FEWEST_ROWS"),
        (correction, "_MOST_ROWS"),
        (stages, "_MOST_ROWS"),
    ]:
        monkeypatch.setattr(module, name, 1_000)
    for module in (survey, verdicts):
        monkeypatch.setattr(module, "ROWS_A_STEP", 100)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def on_dask(table, n_partitions=3):
    return dd.from_pandas(table, n_partitions, sort=False)


def outputs(past, later, collect=lambda table: table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DiagnosticWarning)
        validator = BacktestValidator(quick(tolerance=0.01), **options).fit(past)
        tables = [collect(each(later, level=80)) for each in (validator.correct, validator.combine)]
    tables += [
        getattr(validator, f"by_{name}_") for name in ("model", "series", "step", "interval")
    ]
    texts = [str(each.message) for each in caught if each.category is DiagnosticWarning]
    return [*tables, validator.weights_], [*texts, validator.summary()]


def assert_same(found, expected):
    assert found[1] == expected[1]
    for own, table in zip(found[0], expected[0], strict=True):
        loose = {"check_dtype": False, "check_index_type": False, "check_column_type": False}
        pd.testing.assert_frame_equal(own, table, rtol=1e-7, **loose)


@pytest.mark.parametrize("case", CASES)
def test_dask_gives_the_results_of_pandas_in_the_same_rows(case, small_samples):
    make, options = CASES[case]
    past, later = make()
    expected = outputs(past, later := later.sample(frac=1, random_state=0), **options)
    if case != "models in rows":  # whose order is that of their first rows
        past = past.sample(frac=1, random_state=1)
    found = outputs(on_dask(past, 4), on_dask(later), lambda table: table.compute(), **options)
    assert_same(found, expected)
    said = {
        "untidy": [
            "is 1e+06",
            "lacks 1 forecast,",
            "7 forecasts, since",
            "series 'new'",
            "is 1e+07",
        ],
        "a hierarchy": ["Reconcile them again"],
    }
    assert all(text in " ".join(found[1]) for text in said.get(case, []))


def test_either_table_may_be_in_pandas_and_the_keys_in_the_index_or_of_another_type():
    past, later = plain()
    expected = outputs(past, later)
    by_name = on_dask(past.astype({"unique_id": "category"}), 40)
    assert_same(outputs(by_name, later), expected)
    validator = BacktestValidator(quick(tolerance=0.01)).fit(past)
    floats = later.astype({"unique_id": float}).set_index("unique_id")
    found = validator.combine(dd.from_pandas(floats, 3), level=80)
    assert found.known_divisions
    pd.testing.assert_frame_equal(found.compute(), validator.combine(floats, level=80))
    indexed = BacktestValidator(quick(tolerance=0.01)).fit(on_dask(past.set_index("unique_id")))
    assert indexed.summary() == validator.summary()


def test_a_key_that_is_the_index_too_stays_a_column():
    past, later = plain()
    validator, both = BacktestValidator().fit(past), later.set_index("unique_id", drop=False)
    pd.testing.assert_frame_equal(
        validator.combine(on_dask(both)).compute(), validator.combine(both)
    )
    twice = on_dask(past.set_index("unique_id", drop=False))
    assert BacktestValidator().fit(twice).summary() == validator.summary()
    with pytest.raises(ValueError, match="MultiIndex; call reset_index"):
        validator.fit(on_dask(past).map_partitions(lambda table: table.set_index(KEY)))


def test_only_the_whole_table_must_have_a_known_model():
    past, later = in_rows()
    validator = BacktestValidator().fit(past[past["model"] != "half"])
    later = later.assign(model=later["model"].mask(later["unique_id"] > 0, later["model"] + "?"))
    for method in (validator.correct, validator.combine):
        found = method(on_dask(later, 4), level=80).compute()
        pd.testing.assert_frame_equal(found, method(later, level=80), check_dtype=False)
    with pytest.raises(ValueError, match="none of the backtest's models"):
        validator.correct(on_dask(later[later["unique_id"] > 0]))


def test_what_comes_to_the_driver_does_not_grow_with_the_rows(small_samples, monkeypatch):
    monkeypatch.setattr("sk_portmanteau.backtest.roles._SAMPLE", 1_000)
    monkeypatch.setattr("sk_portmanteau.backtest.totals._MOST_SERIES", 10)
    collected, sizes = engines.DaskBuckets._collected, []

    def counted(self, function):
        found = collected(self, function)
        sizes.extend(map(len, found))
        return found

    monkeypatch.setattr(engines.DaskBuckets, "_collected", counted)
    past, later = plain(1_000, 397, 66)
    BacktestValidator().fit(on_dask(past, 2)).correct(on_dask(later, 2))
    assert 0 < sum(sizes) < past.memory_usage().sum() / 3


def broken_tables():
    past, _ = plain()
    wrong = past["unique_id"] == 17
    yield past.assign(y=past["y"].mask(wrong, np.inf)), "in series 17, .*column 'y'"
    yield pd.concat([past, past[wrong][:1]]), "in series 17, .*repeat one forecast"
    yield past.assign(unique_id=past["unique_id"].mask(wrong)), "'unique_id' names no series"
    yield past.drop(columns="y"), "^the backtest has no column 'y'"
    yield past[:0], "a row for each forecast"


@pytest.mark.parametrize(("table", "message"), list(broken_tables()))
def test_a_workers_error_is_the_users_own_and_names_its_series(table, message, monkeypatch):
    monkeypatch.setattr("sk_portmanteau.backtest.roles._SAMPLE", 100)  # which lacks that series
    with pytest.raises(ValueError, match=message):
        BacktestValidator().fit(on_dask(table))


def test_an_error_in_a_later_step_names_its_series_too(monkeypatch):
    past, later = plain()
    validator = BacktestValidator().fit(on_dask(past))
    with pytest.raises(ValueError, match="in series 3, the forecasts have two rows"):
        validator.correct(on_dask(pd.concat([later, later[21:22]])))
    with pytest.raises(ValueError, match=r"^nothing can be corrected: 210 forecasts"):
        validator.correct(on_dask(later.assign(ds=later["ds"] + pd.Timedelta(days=100))))
    monkeypatch.setattr(
        verdicts, "coverage_sums", lambda group, _: 1 / int(11 not in group.keys) and []
    )
    with pytest.raises(ZeroDivisionError, match="in series 11, division by zero"):
        validator.fit(on_dask(past))


def test_what_a_cluster_cannot_do_is_said(monkeypatch):
    past, later = plain()
    validator = BacktestValidator().fit(on_dask(past))
    with pytest.raises(ValueError, match="Append the new rows to the distributed table"):
        validator.update(past)
    with pytest.raises(ValueError, match="no column 'item'; set group="):
        BacktestValidator(group="item").fit(on_dask(past))
    sheet = past[past["cutoff"] == past["cutoff"].min()].pivot(
        index="unique_id", columns="ds", values="y"
    )
    with pytest.raises(ValueError, match="has a column for each time"):
        validator.fit(on_dask(sheet.rename(columns=lambda day: f"{day:%Y-%m-%d}")))
    with pytest.warns(DiagnosticWarning, match="Dask DataFrame were brought into this process"):
        BacktestValidator().fit({"only": on_dask(past.drop(columns=["naive", "half"]))})
    monkeypatch.setattr("sk_portmanteau.backtest.cluster._LONGEST_SERIES", 100)
    with pytest.raises(ValueError, match="needs a column that names its series"):
        validator.fit(on_dask(past.rename(columns={"unique_id": "item"})))
    monkeypatch.setattr(engines, "find_spec", lambda _: None)
    with pytest.raises(ImportError, match=r"needs pyarrow.*\[dask\]"):
        validator.correct(on_dask(later))


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize("part", ["error", ["error"]], ids=["series", "frame"])
def test_one_series_on_dask_keeps_its_dates(part):
    errors = np.random.default_rng(0).standard_normal(80)
    table = pd.DataFrame({"error": errors}, pd.date_range("2020", periods=80))
    spread = dd.from_pandas(table, npartitions=2)
    assert quick().fit(spread[part]).summary() == quick().fit(table[part]).summary()


def test_a_saved_validator_keeps_its_report_and_says_that_it_has_no_rows():
    validator = BacktestValidator().fit(on_dask(plain()[0]))
    code = (
        "import pickle, sys; v = pickle.load(sys.stdin.buffer); print(v.summary()); "
        "print(v.weights_.shape); v.correct(None)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(validator), capture_output=True
    )
    assert done.stdout.decode() == f"{validator.summary()}\n(30, 3)\n"
    assert b"whose rows were not saved with it" in done.stderr


def test_on_a_dask_cluster(small_samples):
    distributed = pytest.importorskip("dask.distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    (past, later), own = untidy(), CASES["untidy"][1]
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        cluster.get_client() as client,
        dask.config.set(scheduler=client),
    ):
        found = outputs(on_dask(past), on_dask(later), lambda table: table.compute(), **own)
        with pytest.raises(ValueError, match=r"in series 17, .*column 'y'"):
            BacktestValidator().fit(on_dask(next(broken_tables())[0]))
        validator = BacktestValidator().fit(on_dask(plain()[0]))
    assert_same(found, outputs(past, later, **own))
    assert validator.summary() == BacktestValidator().fit(plain()[0]).summary()
    with pytest.raises(ValueError, match=r"has stopped.*call fit again"):
        validator.correct(plain()[1])


# Spark


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    sql = pytest.importorskip("pyspark.sql")
    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        pytest.skip("Spark needs Java")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        options = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",  # it starts sooner
            "spark.ui.enabled": "false",
            "spark.sql.session.timeZone": "Europe/Berlin",
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        }
        session = sql.SparkSession.builder.master("local[1]").config(map=options).getOrCreate()
        yield session
        session.stop()


@pytest.mark.spark
def test_on_spark(spark, small_samples):
    (past, later), options = untidy(), CASES["untidy"][1]
    later = later.sort_values(KEY, ignore_index=True)
    tables = (spark.createDataFrame(each).repartition(3) for each in (past, later))
    found = outputs(*tables, lambda t: t.toPandas().sort_values(KEY, ignore_index=True), **options)
    assert_same(found, outputs(past, later, **options))


@pytest.mark.spark
def test_spark_keeps_a_change_of_the_clock_dotted_names_and_large_integers(spark):
    hours = pd.date_range("2024-10-25 12:00", periods=60, freq="h", tz="Europe/Berlin")
    past, later = backtest_of(persistent(12), days=hours, **{"flat 1.0": 100.0})
    later = later.drop(columns=["y", "cutoff"])
    given = spark.createDataFrame(later).selectExpr(
        "*", f"if(unique_id > 0, {2**60 + 1}, null) ref"
    )
    validator = BacktestValidator().fit(spark.createDataFrame(past))
    found = (
        validator.correct(given, level=97.5)
        .toArrow()
        .sort_by([(name, "ascending") for name in KEY])
    )
    assert set(found["ref"].to_pylist()) == {None, 2**60 + 1}
    expected = BacktestValidator().fit(past).correct(later, level=97.5)
    for name in expected:
        assert (found[name].to_pylist() == expected[name]).all() or np.allclose(
            found[name], expected[name]
        )


@pytest.mark.spark
def test_spark_beside_other_tables_and_its_errors(spark):
    past, later = plain()
    validator = BacktestValidator().fit(past)
    given = spark.createDataFrame(later.astype({"naive": "float32"}).assign(ds=later["ds"].dt.date))
    found = validator.correct(given)
    assert dict(found.dtypes) == dict(given.dtypes) | {"flat": "double"}
    found = found.toPandas().sort_values(KEY)
    np.testing.assert_allclose(found["flat"], validator.correct(later)["flat"])
    with pytest.raises(ValueError, match=r"in series 17, .*column 'y'"):
        validator.fit(spark.createDataFrame(next(broken_tables())[0]))
    with pytest.raises(ValueError, match="the backtest is on Dask, and the forecasts on Spark"):
        validator.fit(on_dask(past)).correct(given)
    on_spark = type("DataFrame", (), {"__module__": "pyspark.pandas.frame"})()
    with pytest.raises(ValueError, match=r"forecasts.to_spark\(\)"):
        validator.correct(on_spark)
