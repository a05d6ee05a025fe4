"""A library may rename a private attribute. That must never change a p-value in silence."""

import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate.base import ARCHModel
from sklearn.linear_model import LinearRegression
from sktime.base import BaseObject
from sktime.forecasting.auto_reg import AutoREG
from sktime.forecasting.compose import EnsembleForecaster, make_reduction
from sktime.forecasting.naive import NaiveForecaster
from sktime.forecasting.var import VAR
from sktime.transformations.difference import Differencer
from statsmodels.base.model import Model
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.tsa.api import ARDL, ARIMA, AutoReg
from support import series

from sk_portmanteau import DiagnosticWarning, PortmanteauTest

Y = 50 + series(24, ar=[0.5])
X = series(24, seed=1).to_frame("x")
PAIR = pd.DataFrame({"a": Y, "b": X["x"]})
#: The arguments of `fit`.
CASES = {
    "arch": lambda: {"X": arch_model(series(120, ar=[0.5]), mean="AR", lags=2).fit(disp="off")},
    "autoregression": lambda: {"X": AutoReg(Y, 1).fit()},
    "ARIMA": lambda: {"X": ARIMA(Y[:15], X[:15], (1, 0, 0)).fit()},
    "reduction": lambda: {
        "X": Y,
        "model": make_reduction(LinearRegression(), window_length=2).fit(Y, X=X),
    },
    "ARDL": lambda: {"X": ARDL(Y, 1, X, 1).fit()},
    "regressors that are not passed again": lambda: {
        "X": Y[:12],
        "model": EnsembleForecaster([("ar", AutoREG(1))]).fit(Y[:12], X=X[:12]),
    },
    "pipeline": lambda: {"X": Y, "model": (Differencer() * NaiveForecaster()).fit(Y)},
    "variables in another order": lambda: {"X": PAIR[["b", "a"]], "model": VAR().fit(PAIR)},
}


@contextmanager
def renamed(hidden=None):
    """Hide one private attribute from this package alone, and yield those that it asks for."""
    asked = set()

    def watching(get):
        def __getattribute__(self, name):
            reader = sys._getframe(1).f_globals["__name__"]
            is_theirs = not type(self).__module__.startswith("sk_portmanteau")
            if name[0] == "_" != name[1] and is_theirs and reader.startswith("sk_portmanteau"):
                asked.add(name)
                if name == hidden:
                    raise AttributeError(f"no attribute {name!r}", name=name, obj=self)
            return get(self, name)

        return __getattribute__

    with pytest.MonkeyPatch.context() as patch:
        for kind in (ARCHModel, BaseObject, Model, ResultsWrapper):
            patch.setattr(kind, "__getattribute__", watching(kind.__getattribute__), raising=False)
        yield asked


def outcome(arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = PortmanteauTest("ljung_box", "asymptotic", lags=3).fit(**arguments)
    return test.pvalue_, {str(w.message) for w in caught if w.category is DiagnosticWarning}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_a_renamed_attribute_changes_nothing_or_is_named(case):
    arguments = CASES[case]()
    with renamed() as asked:
        pvalue, usual = outcome(arguments)
    assert asked
    for name in sorted(asked):
        with renamed(name):
            try:
                found, texts = outcome(arguments)
            except ValueError as error:
                found, texts = np.nan, {str(error)}
        assert found == pvalue or any(name in text for text in texts - usual), (name, texts)
