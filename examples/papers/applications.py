"""The papers' analyses of real series. Most need their data sets in $SK_PORTMANTEAU_DATA."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import sp500
from common import data, markdown, run
from sktime.datasets import load_lynx
from statsmodels.formula.api import glm
from statsmodels.genmod.families import Binomial
from statsmodels.tsa.api import ARIMA, VAR, AutoReg

from sk_portmanteau import ARFIMA, FractionalGaussianNoise, PoincareTest, PortmanteauTest

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from threshold_autoregression import threshold_model

STABLE, CHI2 = {"innovations": "stable"}, {"method": "asymptotic"}
SQUARED = {"residual_transform": "squared"}


def lynx():
    y, lags = np.log(load_lynx()), [5, 15, 30]
    yield "Mahdi 2.4.1, lynx AR(2)", ARIMA(y, order=(2, 0, 0)).fit(), lags, {}, ".143 .019 .003"
    subset = AutoReg(y, [1, 2, 4, 10, 11]).fit()
    yield "Mahdi 2.4.1, lynx subset AR", subset, lags, {}, ".553 .882 .846"


def returns():
    y, lags = np.log(sp500.load()["Adj Close"]).diff().loc["1999":"2006"].dropna(), [5, 20, 50]
    for table, name, figures in (
        (
            "4.5",
            "ljung_box",
            (".121 .022 .006", ".086 .048 .005", ".101 .154 .047", ".364 .687 .340"),
        ),
        (
            "4.6",
            "weighted_ljung_box",
            (".210 .057 .045", ".117 .071 .032", ".153 .104 .100", ".149 .646 .589"),
        ),
    ):
        ways = {}, STABLE, STABLE | {"trim": 0.01}, STABLE | {"trim": 0.05}
        for options, published in zip(ways, figures, strict=True):
            yield f"Xiao {table}, S&P 500", y, lags, {"statistic": name, **options}, published


def crsp(table):
    three, five = (ARIMA(table["ret"], order=(p, 0, 0)).fit() for p in (3, 5))
    yield "Mahdi 2.4.2, CRSP AR(5)", five, [10, 20, 30], {}, ".063 .014 .005"
    yield "Mahdi 2.4.2, CRSP AR(5)", five, [10, 20, 30], STABLE, ".061 .036 .019"
    options = STABLE | {"statistic": "pena_rodriguez"}
    yield "Lin and McLeod V, CRSP AR(3)", three, [5, 10, 20], options, ".050 .030 .019"
    yield "Lin and McLeod V, CRSP AR(5)", five, [5, 10, 20], options, ".064 .052 .024"
    options = STABLE | {"statistic": "ljung_box"}
    yield "Xiao 4.7, CRSP AR(5)", five, [10, 20, 30], options, ".043 .015 .016"
    yield "Xiao 4.7, CRSP AR(5)", five, [10, 20, 30], options | {"trim": 0.01}, ".018 .019 .030"


def cad_usd(table):
    y, options = np.log(table["rate"]).diff(), STABLE | {"statistic": "ljung_box"}
    yield "Lin and McLeod II, exchange rate", y, [5, 10, 20], options, ".500 .582 .828"


def intel(table):
    y, lags = table["ret"], [10, 20, 40]
    yield "Mahdi 2.4.3, Intel", y, lags, {}, ".267 .173 .222"
    yield "Mahdi 2.4.3, Intel", y, lags, SQUARED | {"innovations": "bootstrap"}, ".008 .006 .004"


def gnp_deflator(table):
    y = 100 * np.log(table["deflator"]).diff().dropna()
    results, name = arch_model(y, mean="AR", lags=4).fit(disp="off"), "Mahdi 2.4.4, US inflation"
    yield name, results, [5, 15, 30], {}, ".053 .162 .417"
    yield name, results, [5, 15, 30], SQUARED, ".546 .305 .427"


def nile_minima(table):
    fitted = table["level"], FractionalGaussianNoise().fit(table["level"])
    yield "Mahdi 2.4.5, Nile minima", fitted, [5, 15, 30], {}, ".903 .883 .768"


def canada(table):
    one, three = (VAR(table).fit(p, trend="ct") for p in (1, 3))
    yield (
        "Mahdi 2.4.6, Canada VAR(1)",
        one,
        [4, 8, 16],
        {"statistic": "box_pierce"},
        ".005 .071 .394",
    )
    yield "Mahdi 2.4.6, Canada VAR(3)", three, [4, 8, 16], {}, ".828 .964 .996"


def didinium(table):
    fitted = np.log(table["prey"]), threshold_model(order=4, delay=3)
    yield "Mahdi 2.4.7, Didinium", fitted, [5, 15, 30], {}, ".436 .833 .973"


def var_rows(name, model, lags, figures, **options):
    ways = [{"statistic": s, **way} for way in (CHI2, {}) for s in ("gvtest", "hosking")]
    for order, texts in figures.items():
        for way, published in zip(ways, texts.split(", "), strict=True):
            yield f"{name} VAR({order})", model.fit(order), lags, way | options, published


def ibm_sp500(table):
    figures = {
        1: ".001 .002 .002, .003 <.001 <.001, <.001 <.001 <.001, .002 <.001 <.001",
        3: ".135 .154 .073, .061 .026 .027, .028 .050 .023, .040 .022 .022",
        5: ".774 .718 .462, .503 .113 .137, .594 .452 .233, .502 .099 .120",
    }
    model = VAR(np.log1p(table[["ibm", "sp"]]))
    yield from var_rows("Mahdi 1.3, IBM and S&P", model, [10, 20, 30], figures)


def west_german(table):
    model, lags = VAR(np.log(table).diff().dropna().to_numpy()), [5, 10, 15]
    figures = {
        0: "<.001 <.001 <.001, <.001 .006 .002, .001 .003 .004, .001 .005 .006",
        1: ".031 .040 .041, .047 .147 .137, .022 .070 .177, .048 .127 .124",
        2: ".331 .495 .328, .298 .480 .346, .312 .542 .562, .380 .506 .355",
    }
    yield from var_rows("Mahdi 1.4, West German", model, lags, figures)
    figures = {2: ".002 .003 <.001, .152 .063 <.001, .319 .244 .122, .813 .379 .016"}
    yield from var_rows("Mahdi 1.5, West German", model, lags, figures, **SQUARED)


def beveridge_wheat(table):
    y, uncorrected = table["price"], CHI2 | {"model_df": 0}
    ways = uncorrected | {"statistic": "box_pierce"}, uncorrected, {}, {"method": "wild_mc"}
    figures = {
        0: ".304 .003 .055, .499 .049 .010, .122 .006 .002, .019 .013 .011",
        1: ".656 .003 .058, .865 .126 .023, .377 .015 .003, .400 .265 .033",
    }
    for differences, texts in figures.items():
        fitted = y, ARFIMA((2, 0), differences=differences).fit(y)
        name = f"Xiao 2.12, Beveridge ARFIMA(2,{differences},0)"
        for way, published in zip(ways, texts.split(", "), strict=True):
            yield name, fitted, [5, 20, 50], way, published


def applications(study):
    cases = [*lynx(), *returns()]
    own = crsp, cad_usd, intel, gnp_deflator, nile_minima, canada, didinium, ibm_sp500
    for source in (*own, west_german, beveridge_wheat):
        if (table := data(source.__name__)) is None:
            study.page = None  # the page keeps its whole table
        else:
            cases += source(table)
    lines, replicates = [], min(5 * study.series, 1000) - 1
    for name, fitted, lags, options, published in cases:
        X, model = fitted if isinstance(fitted, tuple) else (fitted, None)
        options = {"statistic": "gvtest", "innovations": "gaussian", **options}
        # The wild test takes each lag as its own bandwidth.
        groups = [[lag] for lag in lags] if options.get("method") == "wild_mc" else [lags]
        tests = [PortmanteauTest(lags=g, n_replicates=replicates, **options) for g in groups]
        ours = [p for test in tests for p in test.fit(X, model=model).results_["pvalue"]]
        if options.get("method") == "asymptotic":
            del options["innovations"]
        how = ", ".join(v if isinstance(v, str) else f"{k} {v}" for k, v in options.items())
        shown = " ".join(f"{p:.3f}".removeprefix("0") for p in ours)
        lines.append((name, how, ", ".join(map(str, lags)), shown, published.replace("<", "&lt;")))
    return markdown(pd.DataFrame(lines, columns=["Source", "Test", "Lags", "Ours", "Published"]))


def births(study):
    if (table := data("birth_weight")) is None:
        study.page = None
        return ""
    formula = "low ~ age + lwt + C(race) + smoke + I(ptl > 0) + ht + ui + C(ftv.clip(0, 2))"
    pair = glm(formula, table, family=Binomial()).fit().resid_deviance, table["age"]
    kept = PoincareTest("keep", method="asymptotic").score(*pair)
    shuffled = [PoincareTest(method="asymptotic", random_state=i).score(*pair) for i in range(1000)]
    return (
        f"With ties kept, p = {kept:.0e}. With ties shuffled, "
        f"{np.mean(np.array(shuffled) <= 0.05):.1%} of 1,000 shuffles reject."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(__doc__, applications, births)
