"""The simulated p-value of a portmanteau test: drive the model, refit, measure."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from .._core.monte_carlo import (
    Chunk,
    MonteCarlo,
    Sampler,
    Simulation,
    clear_pass_checkpoints,
    simulate,
)
from .._core.types import Array
from .._core.workers import Workers
from ..models.base import EstimationError, FittedModel, complete_rows, magnitude
from .innovations import innovations, within_strata
from .prepared import PreparedTest
from .rows import BiasRow, Measure

#: Chosen by simulation, to hold the level under variance breaks and stable errors.
_INFLATION_PER_COEFFICIENT = 0.08
_LARGEST_INFLATION = 1.25
_ESTIMATES_STREAM = 5


def inflate_winsorized(values: Array, measure: Measure, model: FittedModel) -> None:
    """Enlarge the replicates' winsorized rows, in place, by an inflation factor.

    A few large residuals decide the estimates, whose error then shows in the calm points. The fit
    has shrunk those residuals, so replicates driven by them understate that error.
    """
    factor = min(1 + _INFLATION_PER_COEFFICIENT * model.model_df, _LARGEST_INFLATION)
    values[:, [row.winsorized for row in measure.rows]] *= factor


def _normal(shape: tuple[int, ...], rng: np.random.Generator, size: int) -> Array:
    return rng.standard_normal((size, *shape))


@dataclass(frozen=True)
class Replicates:
    """Simulates, refits and measures the replicates that it is called with.

    The first ``n_detailed`` keep their correlations, for the plots and the removable share.
    """

    model: FittedModel
    measure: Measure
    draw: Sampler
    multiply: Sampler | None
    bias: BiasRow | None
    n_detailed: int
    text: str
    estimation_error: EstimationError | None

    def residuals(self, replicates: range) -> Array:
        """Return the residuals of the refitted replicates, with the data's gaps."""
        shocks = self.draw(replicates)
        observed = self.measure.observed
        if observed is not None:
            drawn = shocks
            shocks = np.zeros((len(drawn), *self.model.residuals.shape))
            shocks[:, observed] = drawn
        if self.estimation_error:
            shocks = self._as_held_out(shocks, self.estimation_error, replicates)
        if np.any(self.model.location):
            shocks += self.model.location
        batch = self.model.replicate(shocks)
        if observed is not None:
            batch[:, ~observed] = np.nan
        return batch

    def _as_held_out(self, shocks: Array, error: EstimationError, replicates: range) -> Array:
        """Add the errors of the estimates, which correlate even a true model's held-out errors.

        To first order, each estimate from n points shifts one autocorrelation by a normal amount
        of variance 1 / n.
        """
        known = self.model.residuals[complete_rows(self.model.residuals)]
        scale = magnitude(known)
        root = scale[:, None] * np.linalg.cholesky(np.atleast_2d(np.cov((known / scale).T)))
        shape = (len(error.lags), *root.shape)
        draw = Sampler(partial(_normal, shape), prod(shape), self.draw.seed, _ESTIMATES_STREAM)
        coefficients = root @ draw(replicates) @ np.linalg.inv(root) / np.sqrt(error.n_points)
        errors = shocks.copy()
        for i, lag in enumerate(error.lags):
            errors[:, lag:] += shocks[:, :-lag] @ coefficients[:, i].swapaxes(1, 2)
        return errors

    def __call__(self, replicates: range) -> Chunk:
        multipliers = None
        if self.multiply:  # multiplier 0 belongs to the data
            multipliers = self.multiply(range(replicates.start + 1, replicates.stop + 1))
        measured = self.measure(self.residuals(replicates), multipliers)
        values = measured.values
        inflate_winsorized(values, self.measure, self.model)
        if self.bias:
            values = np.column_stack([values, self.bias.flipped(replicates)])
        detail = None
        if replicates.start < self.n_detailed:
            detail = measured.correlations[: self.n_detailed - replicates.start]
        return Chunk(values, detail, self.model.last_error)


@dataclass(frozen=True)
class SimulatedNull:
    """A simulation, and how its replicates were made."""

    simulation: Simulation
    how: str

    def fields(self, table: dict[str, Any]) -> dict[str, Any]:
        return self.simulation.fields(table, self.how)


def simulated_null(test: PreparedTest, values: Array, workers: Workers) -> SimulatedNull:
    """Rank ``values`` under each null that suits the residuals, and take the largest p-value."""
    settings = test.settings
    model = test.adapted.model
    run = monte_carlo_for(test, workers)
    cells = max(model.residuals.size, _correlations_each(test))
    if model.searches:  # chunks twice as large have half as many stragglers
        cells = max(cells // 2, 1)
    # refit="library" is the reference for the compiled refit, so it runs in full.
    stop_early = model.slow and not settings.library
    nulls = []
    for job in jobs(test):
        simulation = simulate(
            job, values, cells, run, slow=model.slow, stop_early=stop_early, width=model.batch_width
        )
        nulls.append(SimulatedNull(simulation, job.text))
    return max(nulls, key=lambda null: null.simulation.pvalue)


def monte_carlo_for(test: PreparedTest, workers: Workers) -> MonteCarlo:
    """Return the options of a test's simulation."""
    settings = test.settings
    # These rows look for what the others cannot see, so each must be able to decide alone.
    separate = settings.bias or any(row.winsorized or row.far for row in test.measure.rows)
    run = MonteCarlo(settings.n_replicates, settings.threshold, settings.seed, workers, separate)
    if settings.large_panel:
        return replace(run, checkpoints=clear_pass_checkpoints(run.n_replicates, run.threshold))
    return run


def jobs(test: PreparedTest) -> list[Replicates]:
    """Return a job for each null that the test is held against."""
    names = innovation_names(test)
    ending = "taken as white noise, no refit"
    if test.adapted.refitted:
        ending = f"each {test.adapted.refitted}"
    ending += test.wild_text
    if len(names) > 1:
        kind = "are sparse" if test.distribution.sparse else "have one-sided spikes"
        ending += f"; the errors {kind}, so this is the larger p-value of two nulls"
    return [_job(test, name, ending) for name in names]


def innovation_names(test: PreparedTest) -> list[str]:
    """Name what drives each of those nulls."""
    if test.settings.innovations != "auto":
        return [test.settings.innovations]
    signs_are_lost = any(row.transform for row in test.measure.rows)
    if signs_are_lost or test.adapted.model.arch_terms is not None:
        return ["bootstrap"]
    if test.distribution.wants_two_nulls:  # one assumes a constant rate, the other symmetry
        return ["permutation", "signflip"]
    return ["signflip"]


def _job(test: PreparedTest, name: str, ending: str) -> Replicates:
    model = test.adapted.model
    residuals = model.leverage_adjusted() if name == "signflip" else model.residuals
    if test.measure.observed is not None:
        residuals = residuals[test.measure.observed]
    centred = residuals - residuals.mean(axis=0)
    driver = innovations(name, centred, test.measure.trim)
    automatic = name == "permutation" and test.settings.innovations == "auto"
    if automatic and (strata := test.distribution.spike_strata) is not None and strata.any():
        driver = within_strata(strata, centred)
    return Replicates(
        model,
        test.measure,
        Sampler(driver.draw, residuals.size, test.settings.seed),
        test.multiply,
        test.bias,
        _n_detailed(test),
        f"driven by {driver.text}, {ending}",
        test.adapted.estimation_error,
    )


def _correlations_each(test: PreparedTest) -> int:
    return test.measure.m * test.shape.k**2


def _n_detailed(test: PreparedTest) -> int:
    """Keep enough replicates for a 95% band; outside large panels, about 40,000 correlations."""
    each = _correlations_each(test)
    fewest = 200 if each < 20_000 else 40
    return fewest if test.settings.large_panel else max(min(40_000 // each, 1000), fewest)
