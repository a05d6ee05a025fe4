"""Kendall's rank correlation between neighbours, for a batch.

SciPy's takes one series a call, and its overhead is many times the count itself.
"""

import numpy as np

from .._compile.loops import IndexMatrix, compiled, step
from .._core.types import Array


@step
def _group_pairs(ranks: Array, order: Array, ends: Array, followers: Array) -> None:
    """Sort each pair's second rank by its first, by counting; group r ends at ``ends[r]``."""
    n = len(ranks)
    ends.fill(0)
    for t in range(n - 1):
        ends[ranks[order[t]] + 1] += 1
    for rank in range(1, n + 2):
        ends[rank] += ends[rank - 1]
    for t in range(n - 1):
        rank = ranks[order[t]]
        followers[ends[rank]] = ranks[order[t + 1]]
        ends[rank] += 1


@step
def _count_below(tree: Array, rank: int) -> int:
    """Count the smaller ranks in a Fenwick tree."""
    count = 0
    node = rank - 1
    while node > 0:
        count += tree[node]
        node -= node & -node
    return count


@step
def _insert(tree: Array, rank: int) -> None:
    node = rank
    while node < len(tree):
        tree[node] += 1
        node += node & -node


@compiled
def neighbour_taus(ranks: IndexMatrix, orders: IndexMatrix) -> Array:
    """Return tau-b of each row of ``ranks`` (from 1, equal if tied) in each of the ``orders``."""
    size, n = ranks.shape
    taus = np.empty((size, len(orders)))
    ends = np.empty(n + 2, np.int64)
    followers = np.empty(n, np.int64)
    tree = np.empty(n + 1, np.int64)
    times_seen = np.empty(n + 1, np.int64)
    for b in range(size):
        for c in range(len(orders)):
            _group_pairs(ranks[b], orders[c], ends, followers)
            tree.fill(0)
            times_seen.fill(0)
            score = untied_first = untied_second = 0
            for rank in range(1, n + 1):
                n_earlier = ends[rank - 1]  # the pairs whose first rank is smaller
                for i in range(n_earlier, ends[rank]):
                    concordant = _count_below(tree, followers[i])
                    discordant = n_earlier - concordant - times_seen[followers[i]]
                    score += concordant - discordant
                    untied_first += n_earlier
                for i in range(n_earlier, ends[rank]):
                    untied_second += i - times_seen[followers[i]]
                    times_seen[followers[i]] += 1
                    _insert(tree, followers[i])
            taus[b, c] = score / max(np.sqrt(float(untied_first) * untied_second), 1.0)
    return taus
