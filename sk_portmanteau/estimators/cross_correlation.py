"""The test of two series that users construct."""

from dataclasses import replace
from typing import Any

import pandas as pd

from .. import _checks as checks
from ..adapters.prewhiten import adapt_pair
from ..inference.cross_correlation import diagnose_pair
from ..inference.diagnosis import CrossDiagnosis
from ..inputs.observations import to_pandas
from ..statistics.cross import CROSS_STATISTICS
from ..statistics.lag_windows import WINDOWS
from .backends import monte_carlo
from .unused import unused_replicates, without_effect
from .validator import Validator


class CrossCorrelationTest(Validator):
    """Test whether two series are uncorrelated at all leads and lags, after prewhitening.

    ``fit(X, y)`` aligns the two on their index; ``X`` alone may hold both as columns. To ask
    whether a candidate regressor explains anything that a model left, pass it with the model's
    residuals.

    Parameters
    ----------
    statistic : str or list of str, default="haugh_adjusted"
        ``haugh``, ``haugh_adjusted``, ``hong`` or ``hong_adjusted``.
    method : {"mc", "asymptotic"}, default="mc"
        ``mc`` flips the signs of one series, which keeps any volatility that the two share.
    lags : int or list of int, optional
        The largest lead and lag, or Hong's bandwidth. By default 10 or the season, but at most a
        fifth of the series.
    kernel : str, default="daniell"
        For Hong's statistics: ``daniell``, ``bartlett``, ``parzen``, ``quadratic_spectral`` or
        ``truncated``.
    prewhiten : "auto", int, sktime forecaster, None, or a pair of these, default="auto"
        An autoregression whose order AIC chooses, one of the given order, a clone of the
        forecaster, or nothing if the series are residuals already.
    n_replicates, p_threshold, random_state, n_jobs
        As in `PortmanteauTest`.

    Attributes
    ----------
    pvalue_, passed_, results_, test_statistic_, residuals_, null_distribution_
        As in `PortmanteauTest`.
    cross_correlations_ : Series
        By lag; at positive lags ``X`` leads ``y``.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_portmanteau import CrossCorrelationTest
    >>> x, noise = np.random.default_rng(0).standard_normal((2, 200))
    >>> test = CrossCorrelationTest().fit(x, np.roll(x, 3) + noise)
    >>> test.passed_, int(test.cross_correlations_.idxmax())
    (False, 3)
    """

    _tags = {"capability:pairwise": True}  # noqa: RUF012
    _instead = "it tests two series, as in CrossCorrelationTest(prewhiten=forecaster).fit(X, y)"

    def __init__(
        self,
        statistic: Any = "haugh_adjusted",
        method: str = "mc",
        *,
        lags: Any = None,
        kernel: str = "daniell",
        prewhiten: Any = "auto",
        n_replicates: int = 999,
        p_threshold: float = 0.05,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.statistic = statistic
        self.method = method
        self.lags = lags
        self.kernel = kernel
        self.prewhiten = prewhiten
        self.n_replicates = n_replicates
        self.p_threshold = p_threshold
        self.random_state = random_state
        self.n_jobs = n_jobs
        super().__init__()

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> CrossDiagnosis:
        if model is not None or exog is not None:
            raise ValueError("this test takes no model: pass its residuals, or use prewhiten=")
        several = isinstance(self.statistic, list | tuple) and self.statistic
        names = self.statistic if several else [self.statistic]
        statistics = tuple(checks.choice("statistic", name, CROSS_STATISTICS) for name in names)
        lags = None if self.lags is None else checks.integers("lags", self.lags, 0)
        kernel = checks.choice("kernel", self.kernel, WINDOWS)
        simulated = checks.choice("method", self.method, ("mc", "asymptotic")) == "mc"
        run = monte_carlo(self)
        adapted = adapt_pair(X, y, self.prewhiten, run.workers)
        diagnosis = diagnose_pair(adapted, statistics, lags, kernel, simulated, run)
        unused = [] if simulated else [*unused_replicates(self, "mc")]
        if not any(name.startswith("hong") for name in statistics):
            unused += without_effect(self, ("kernel",), "on Haugh's statistics", 'use "hong"')
        return replace(diagnosis, warnings=(*unused, *diagnosis.warnings))

    def _attributes(self, diagnosis: CrossDiagnosis) -> dict[str, Any]:
        lags = pd.Index(diagnosis.lags, name="lag")
        return {
            "residuals_": to_pandas(diagnosis.residuals, diagnosis.index, diagnosis.names),
            "cross_correlations_": pd.Series(diagnosis.correlations, lags),
        }

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{"n_replicates": 19}, {"statistic": "hong", "method": "asymptotic", "prewhiten": 1}]
