"""One test of all the series of a model together, for backtests with few windows.

Series share shocks, so their windows cannot be flipped one by one, and five windows flipped
together give too few patterns. Instead the windows are put in another order, the same for every
series. Shared shocks, skewness and each series' own bias all go along with them.
"""

from dataclasses import dataclass
from itertools import count, permutations
from math import factorial

import numpy as np

from ..._types import Array
from ...models.backtest import Windows
from ..settings import Settings
from . import evidence
from .each_series import level_of_lags, seasons_for
from .evidence import Part
from .families import Family, families
from .results import Finding

#: With more windows than this each series has power of its own.
_MOST_WINDOWS = 60
#: With fewer, removing the mean leaves nothing that depends on their order.
FEWEST_WINDOWS = 3
_ALL_ORDERS_UP_TO = 6
_ORDER_STREAM = 4


@dataclass(frozen=True)
class _Member:
    """A family, and the slot in time of each of its windows. Series that share one move alike."""

    family: Family
    slots: Array
    seasons: tuple[int, ...]


def fewest_to_pool(n_steps: int, settings: Settings) -> int:
    """Return how many windows have enough orders to reject; one step reads the same backwards."""
    mirrored = 2 if n_steps == 1 else 1
    return next(n for n in count(2) if mirrored / factorial(n) <= level_of_lags(settings))


def can_pool(blocks: list[Windows], settings: Settings) -> bool:
    """Whether a model has a pooled test."""
    return any(_can_reject(pool, settings) for pool in _pools(blocks, settings))


def pooled_finding(blocks: list[Windows], settings: Settings) -> Finding | None:
    """Test a model's series together, if there are several and enough windows."""
    pools = [pool for pool in _pools(blocks, settings) if _can_reject(pool, settings)]
    if not pools:
        return None
    parts = [_reorder(pool, settings) for pool in pools]
    bias = pooled_bias_pvalue(blocks) if settings.bias else None
    return evidence.combine(parts, bias, max(_share(pool, settings) for pool in pools))


def _pools(blocks: list[Windows], settings: Settings) -> list[list[_Member]]:
    """Gather each series' latest family, its next latest, and so on."""
    ranked: dict[tuple[bool, int], list[tuple[Family, tuple[int, ...]]]] = {}
    for windows in blocks:
        dealt = [f for f in families(windows) if FEWEST_WINDOWS <= f.n_windows <= _MOST_WINDOWS]
        for whole in (True, False):
            side = sorted((f for f in dealt if f.whole == whole), key=lambda f: -f.cutoffs[-1])
            for rank, family in enumerate(side):
                ranked.setdefault((whole, rank), []).append(
                    (family, seasons_for(windows, settings))
                )
    pools = []
    for pairs in ranked.values():
        slots = _slots([family for family, _ in pairs])
        pools.append([_Member(f, s, seasons) for (f, seasons), s in zip(pairs, slots, strict=True)])
    return pools


def _slots(pool: list[Family]) -> list[Array]:
    """Number the windows so that those of different series at about one time share a number."""
    latest = max(family.moments[-1] for family in pool)
    gaps = np.concatenate([np.diff(family.moments) for family in pool])
    usual_gap = np.median(gaps) if len(gaps) else 1
    slots = []
    for family in pool:
        nearest = np.round((family.moments - latest) / usual_gap).astype(np.int64)
        ranks = np.arange(len(nearest))
        slots.append(np.maximum.accumulate(nearest - ranks) + ranks)  # no two in one slot
    used = np.unique(np.concatenate(slots))
    return [np.searchsorted(used, numbers) for numbers in slots]


def _can_reject(pool: list[_Member], settings: Settings) -> bool:
    varying = [member.family for member in pool if member.family.varies.any()]
    if sum(int(family.varies.sum()) for family in varying) < 2:
        return False
    return any(f.n_windows >= fewest_to_pool(len(f.steps), settings) for f in varying)


def _orders(n_slots: int, settings: Settings) -> Array:
    """Return ranks for the slots, a row an order. The first is the true one."""
    if n_slots <= _ALL_ORDERS_UP_TO:
        return np.array(list(permutations(range(n_slots))))
    rng = np.random.default_rng([settings.seed, _ORDER_STREAM])
    true = np.arange(n_slots)
    return np.vstack([true, rng.permuted(np.tile(true, (settings.n_replicates, 1)), axis=1)])


def _reorder(pool: list[_Member], settings: Settings) -> Part:
    orders = _orders(1 + max(int(member.slots[-1]) for member in pool), settings)
    n_distances = max(min(len(m.family.steps), m.family.n_distances) for m in pool)
    sums = np.zeros((len(orders), n_distances + 1))
    for member in pool:
        paths = orders[:, member.slots].argsort(axis=1)
        sums += _links(member, n_distances)[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    if not sums[:, -1].any():
        sums = sums[:, :-1]
    hits, cause = evidence.rank_rows(sums, n_distances)
    return Part((1 + hits) / len(orders), cause, pool[0].family.whole)


def _evenly_sized(family: Family) -> Array:
    """Scale each window to one size, or a volatile stretch would count as order.

    That leaves only the sign of a single error, so a few of those are scaled across the series.
    """
    squares = family.standardized**2
    few_single_errors = len(family.steps) == 1 and family.n_windows <= _ALL_ORDERS_UP_TO
    sizes = squares.mean(axis=(0, 2) if few_single_errors else 2, keepdims=True)
    return family.standardized / np.sqrt(np.maximum(sizes, 1e-24))


def _links(member: _Member, n_distances: int) -> Array:
    """Sum the products across the join, if window b followed window a: shape (a, b, distance).

    The last distance is the season's. Each is measured from its mean over all pairs of windows.
    """
    family = member.family
    n_steps = len(family.steps)
    values = _evenly_sized(family).swapaxes(0, 1)
    joins = [np.arange(n_steps) + n_steps - distance for distance in range(1, n_distances + 1)]
    joins.append(np.full(n_steps, -1))
    if member.seasons:  # where it points from the second window into the first
        joins[-1] = family.a_season_back(member.seasons[0])[1]
    links = np.zeros((family.n_windows, family.n_windows, len(joins)))
    for column, earlier in enumerate(joins):
        later = np.flatnonzero((earlier >= 0) & (earlier < n_steps))
        if len(later):
            products = np.tensordot(
                values[..., earlier[later]], values[..., later], ((1, 2), (1, 2))
            )
            links[..., column] = products / np.sqrt(len(later))
    return links - links[~np.eye(family.n_windows, dtype=bool)].mean(axis=0)


def _share(pool: list[_Member], settings: Settings) -> float:
    """Return the largest share that one earlier error predicts, in the same way in all series."""
    weights = [int(member.family.varies.sum()) for member in pool]
    sums: dict[int, list[tuple[Array, Array]]] = {}
    for member, weight in zip(pool, weights, strict=True):
        for kind, pointer in enumerate(evidence.predictors(member.family, member.seasons)):
            total = member.family.products(pointer).sum(axis=(0, 1))
            sums.setdefault(kind, []).append((total, weight * (pointer >= 0).sum(axis=0)))
    share = max(_mean_square(pairs) for pairs in sums.values())
    if not settings.bias:
        return share
    families_ = [member.family for member in pool]
    shares = [
        evidence.with_bias_share(share, f.scaled.mean(axis=1), f.n_windows) for f in families_
    ]
    return float(np.concatenate(shares).mean())


def _mean_square(pairs: list[tuple[Array, Array]]) -> float:
    """From sums of products and their counts by step, the mean squared correlation less chance."""
    totals = np.zeros((2, max(len(total) for total, _ in pairs)))
    for total, counts in pairs:
        totals[:, : len(total)] += total, counts
    counts = np.maximum(totals[1], 1)
    squares = (totals[0] / counts) ** 2 - (totals[1] > 0) / counts
    return float(np.clip(squares.mean(), 0.0, 1.0))


def pooled_bias_pvalue(blocks: list[Windows]) -> float:
    """Test that the scaled errors, averaged over the series, have mean zero across windows."""
    pool = [
        max(families(windows), key=lambda f: (f.n_windows > 2, f.errors.size)) for windows in blocks
    ]
    slots = np.concatenate(_slots(pool))
    totals = np.concatenate([family.scaled.mean(axis=2).sum(axis=0) for family in pool])
    return evidence.mean_pvalue(np.bincount(slots, totals))
