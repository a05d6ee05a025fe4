"""The test for hidden correlation in a regression that users construct."""

from dataclasses import replace
from typing import Any

from .._checks import choice
from ..adapters.covariates import regression_of
from ..inference.diagnosis import NeighbourDiagnosis
from ..inference.neighbours import diagnose_neighbours
from .backends import monte_carlo
from .unused import unused_replicates
from .validator import Validator


class PoincareTest(Validator):
    """Test whether residuals that are neighbours along a covariate are correlated.

    ``fit(residuals, y=covariates)`` takes residuals as they are. ``fit(results)`` takes
    statsmodels' OLS or GLM results, and ``fit(y, model=regressor, exog=X)`` a scikit-learn
    regressor; both test every covariate of the model, or those given as ``y``.

    Parameters
    ----------
    ties : {"random", "keep"}, default="random"
        Shuffle rows whose covariate is equal, or leave them in row order, where a sorted file
        passes for correlation.
    method : {"permutation", "asymptotic"}, default="permutation"
        With a model, ``permutation`` refits it; a GLM's responses are redrawn instead.
    n_replicates, p_threshold, random_state, n_jobs
        As in `PortmanteauTest`. The seed also shuffles the ties.

    Attributes
    ----------
    pvalue_, passed_, test_statistic_, residuals_, null_distribution_
        As in `PortmanteauTest`. The statistic is Kendall's tau, and its null is of its size.
    results_ : DataFrame
        A row for each covariate.

    Examples
    --------
    >>> import numpy as np
    >>> from sk_portmanteau import PoincareTest
    >>> x, noise = np.random.default_rng(0).standard_normal((2, 200))
    >>> PoincareTest().fit(noise, y=x).passed_
    True
    >>> PoincareTest().fit(noise + 2 * np.cos(3 * x), y=x).passed_
    False
    """

    _tags = {"capability:pairwise": True}  # noqa: RUF012
    _usage = "y, model=regressor, exog=X"
    _instead = "it tests a regression, as in PoincareTest().fit(residuals, y=covariates)"

    def __init__(
        self,
        ties: str = "random",
        *,
        method: str = "permutation",
        n_replicates: int = 999,
        p_threshold: float = 0.05,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.ties = ties
        self.method = method
        self.n_replicates = n_replicates
        self.p_threshold = p_threshold
        self.random_state = random_state
        self.n_jobs = n_jobs
        super().__init__()

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> NeighbourDiagnosis:
        shuffle = choice("ties", self.ties, ("random", "keep")) == "random"
        method = choice("method", self.method, ("permutation", "mc", "asymptotic"))
        simulated = method != "asymptotic"
        run = monte_carlo(self)
        regression = regression_of(X, y, model, exog, simulated=simulated)
        diagnosis = diagnose_neighbours(regression, shuffle, simulated, run)
        unused = () if simulated else unused_replicates(self, "permutation")
        return replace(diagnosis, warnings=(*unused, *diagnosis.warnings))

    def _attributes(self, diagnosis: NeighbourDiagnosis) -> dict[str, Any]:
        return {"residuals_": diagnosis.residuals.copy()}

    def plot(self, null_panels: bool = False) -> Any:
        """Return the Poincaré plot along the worst covariate, with a robust loess line.

        With ``null_panels``, eight plots of residuals that have no correlation stand beside it.
        """
        from ..reporting.plots import draw, new_figure

        return draw(self._found(), new_figure(), null_panels=null_panels)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{"n_replicates": 19}, {"ties": "keep", "method": "asymptotic"}]
