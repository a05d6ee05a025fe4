"""The test that residuals which are neighbours along a covariate are uncorrelated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import choice
from .._core.monte_carlo import Chunk, MonteCarlo, Sampler, monte_carlo_of, simulate
from .._core.pickles import public
from .._core.pvalues import limiting_fields
from .._core.types import Array
from ..models.base import FittedModel, check_residuals, magnitude
from ..portmanteau.innovations import innovations
from ..portmanteau.validator import Validator, unused_replicates
from ..reporting.axes import BLUE, MOST_POINTS, RED, label, new_figure
from ..reporting.rendering import draw
from ..reporting.report import WHAT_TO_TRY, Listing, Report, ReportedResult
from .regressions import Regression, regression_of

_NULL_PANELS = 8
#: The seed's stream for shuffling ties; the replicates use stream 0.
_TIES_STREAM = 2
#: Rounding to these digits keeps equal residuals tied, whatever arithmetic produced them.
_DIGITS = 12
#: Ranking a replicate takes about this many times its own memory.
_CELLS_A_POINT = 4
# An order is suspect when it is this correlated with the residuals, and by so many standard errors.
_LIKE_THE_RESPONSE = 0.5
_LIKE_SORTED_ROWS = 0.3
_STANDARD_ERRORS = 4


@public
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

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> PoincareResult:
        shuffle = choice("ties", self.ties, ("random", "keep")) == "random"
        method = choice("method", self.method, ("permutation", "mc", "asymptotic"))
        simulated = method != "asymptotic"
        run = monte_carlo_of(self)
        regression = regression_of(X, y, model, exog, simulated=simulated)
        diagnosis = diagnose_neighbours(regression, shuffle, simulated, run)
        unused = () if simulated else unused_replicates(self, "permutation")
        return replace(diagnosis, warnings=(*unused, *diagnosis.warnings))

    def _attributes(self, diagnosis: PoincareResult) -> dict[str, Any]:
        return {"residuals_": diagnosis.residuals.copy()}

    def plot(self, null_panels: bool = False) -> Any:
        """Return the Poincaré plot along the worst covariate, with a robust loess line.

        With ``null_panels``, eight plots of residuals that have no correlation stand beside it.
        """
        result = self._described()
        return draw(result, result.report(), new_figure(), null_panels=null_panels)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [{"n_replicates": 19}, {"ties": "keep", "method": "asymptotic"}]


@dataclass(frozen=True, kw_only=True)
class PoincareResult(ReportedResult):
    """A test of neighbouring residuals, with those along the worst covariate and null copies."""

    residuals: Array
    worst: str
    ordered: Array
    null_ordered: Array

    def describe(self) -> Report:
        worst = self.worst
        lead = {}
        if self.rejected:
            lead["Strongest"] = f"in the order of {worst}"
            lead[WHAT_TO_TRY] = (
                f"Add a curve in {worst} or a variable that moves with it, or model the "
                "correlation along it with HiddenCorrelationRegressor."
            )
        return Report(
            passed=self.passed,
            headline=self.headline(
                "no hidden correlation was found"
                if self.passed
                else "neighbouring residuals correlate"
            ),
            lead=lead,
            facts={"Residuals": self.source, "Method": self.null_text},
            listings=(Listing("Statistics", self.results_table()),),
            subject=self.source,
            warnings=self.warnings,
            details={"n_residuals": len(self.ordered), "worst_covariate": worst},
        )

    def draw(self, figure: Any, null_panels: bool = False) -> None:
        side = 3 if null_panels else 1
        figure.set_size_inches(9, 8 if null_panels else 6.5)
        data, *nulls = figure.subplots(side, side, sharex=True, sharey=True, squeeze=False).ravel()
        _poincare_plot(data, self.ordered, BLUE)
        data.set_title(f"Ordered by {label(self.worst, 66 // side)}", fontsize="medium")
        for ax, ordered in zip(nulls, self.null_ordered, strict=False):
            _poincare_plot(ax, ordered, "grey")
            ax.set_title("no correlation", fontsize="medium", color="grey")
        figure.supxlabel("residual")
        figure.supylabel("next residual")


def _poincare_plot(ax: Any, ordered: Array, color: str) -> None:
    """Draw each residual against the one before it, with a robust loess line."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    step = int(np.ceil(len(ordered) / (2 * MOST_POINTS)))
    x = ordered[:-1:step]
    y = ordered[1::step]
    ax.scatter(x, y, s=9, color=color, alpha=0.5 if len(x) < 1000 else 0.2, linewidths=0)
    with np.errstate(all="ignore"):
        ax.plot(*lowess(y, x, delta=0.01 * np.ptp(x)).T, color=RED)


def _taus(batch: Array, orders: Array) -> Array:
    from scipy.stats import rankdata

    from ..statistics.kendall import neighbour_taus

    known = np.nan_to_num(batch)
    rounded = (known / magnitude(known.T)[:, None]).round(_DIGITS)
    taus = neighbour_taus(rankdata(rounded, "min", axis=1), orders)
    return np.where(np.isfinite(batch).all(axis=1, keepdims=True), taus, np.nan)


@dataclass(frozen=True)
class _Replicates:
    model: FittedModel
    orders: Array
    draw: Callable[[range], Array]

    def __call__(self, replicates: range) -> Chunk:
        batch = self.model.replicate(self.draw(replicates))[..., 0]
        kept = batch[: max(_NULL_PANELS - replicates.start, 0)].copy()
        return Chunk(np.abs(_taus(batch, self.orders)), kept, self.model.last_error)


class _Null(NamedTuple):
    """The part of a `Result` that a null gives, and a few sets of residuals drawn from it."""

    fields: dict[str, Any]
    examples: Array


def diagnose_neighbours(
    fit: Regression, shuffle: bool, simulated: bool, run: MonteCarlo
) -> PoincareResult:
    """Test Kendall's tau between neighbours along each covariate, on both sides."""
    check_residuals(fit.model.residuals, fit.size)
    residuals = fit.model.residuals[:, 0]
    rng = np.random.default_rng([run.seed, _TIES_STREAM])
    orders = _orders(fit.covariates, rng if shuffle else None)
    taus = _taus(residuals[None], orders)[0]
    table = {
        "statistic": ["kendall"] * len(taus),
        "covariate": list(fit.names),
        "lag": [1] * len(taus),
        "value": taus,
        "df": np.full(len(taus), np.nan),
    }
    if simulated:
        null = _simulated_null(fit, orders, table, run)
    else:
        null = _limiting_null(residuals, orders, table, rng)

    warnings = [*fit.warnings, *_response_warnings(fit)]
    if not shuffle:
        warnings += _sorted_rows_warnings(fit)
    null.fields["warnings"] = (*warnings, *null.fields["warnings"])
    # The smallest p-value, and among those the largest correlation.
    worst = np.lexsort((-np.abs(taus), null.fields["table"]["pvalue"]))[0]
    ties = "shuffled" if shuffle else "kept in row order"
    return PoincareResult(
        threshold=run.threshold,
        seed=run.seed,
        source=f"{fit.source}, ties {ties}",
        notes=fit.notes,
        residuals=residuals,
        worst=fit.names[worst],
        ordered=residuals[orders[worst]],
        null_ordered=null.examples[:, orders[worst]],
        **null.fields,
    )


def _orders(covariates: Array, rng: np.random.Generator | None) -> Array:
    """Sort the rows by each covariate; ties are shuffled if there is a generator."""
    orders = []
    for values in covariates.T:
        tie_breaker = rng.permutation(len(values)) if rng else np.arange(len(values))
        orders.append(np.lexsort((tie_breaker, values)))
    return np.array(orders)


def _simulated_null(
    fit: Regression, orders: Array, table: dict[str, Any], run: MonteCarlo
) -> _Null:
    model = fit.model
    n = len(model.residuals)
    draw = fit.draw or innovations("permutation", model.residuals).draw
    job = _Replicates(model, orders, Sampler(draw, n, run.seed))
    sizes = np.abs(table["value"])
    cells = _CELLS_A_POINT * n
    simulation = simulate(job, sizes, cells, run, slow=model.slow, stop_early=model.slow)
    return _Null(simulation.fields(table, fit.null_text), np.asarray(simulation.detail))


def _limiting_null(
    residuals: Array, orders: Array, table: dict[str, Any], rng: np.random.Generator
) -> _Null:
    from scipy.stats import kendalltau

    pvalues = np.array([kendalltau(row[:-1], row[1:]).pvalue for row in residuals[orders]])
    pvalues = np.nan_to_num(pvalues, nan=1.0)  # all but one residual are equal
    fields = limiting_fields(table, pvalues, "Kendall's limit for independent errors")
    return _Null(fields, rng.permuted(np.tile(residuals, (_NULL_PANELS, 1)), axis=1))


def _correlation(first: Array, second: Array) -> float:
    return float(np.corrcoef(first / magnitude(first), second / magnitude(second))[0, 1])


def _is_clear(correlation: float, least: float, n: int) -> bool:
    return correlation > max(least, _STANDARD_ERRORS / np.sqrt(n))


def _response_warnings(fit: Regression) -> list[str]:
    residuals = fit.model.residuals[:, 0]
    unit = magnitude(residuals)
    errors = residuals / unit - (residuals / unit).mean()
    warnings = []
    for name, values in zip(fit.names, fit.covariates.T, strict=True):
        # The response's slope on least-squares residuals is exactly one.
        slope = (values - values.mean()) @ errors / (errors @ errors) / unit
        is_response = np.isclose(slope, 1, rtol=1e-6, atol=0)
        if is_response or _is_clear(_correlation(errors, values), _LIKE_THE_RESPONSE, len(errors)):
            warnings.append(
                f"{name} looks like the response. Residuals rise with the response, so ordering "
                "by it rejects even a correct model."
            )
    return warnings


def _sorted_rows_warnings(fit: Regression) -> list[str]:
    residuals = fit.model.residuals[:, 0]
    n = len(residuals)
    has_ties = any(len(np.unique(values)) < n for values in fit.covariates.T)
    if has_ties and _is_clear(abs(_correlation(residuals, np.arange(n))), _LIKE_SORTED_ROWS, n):
        return [
            'The rows seem sorted by the response, and ties="keep" carries that order into the '
            'test; use ties="random".'
        ]
    return []
