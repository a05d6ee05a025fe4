"""Kendall's rank correlation between neighbours, for a batch.

SciPy's takes one series a call, and its overhead is many times the count itself.
"""

import numpy as np

from .._compile import kernel
from .._types import Array


@kernel
def neighbour_taus(ranks: Array, orders: Array) -> Array:
    """Return tau-b of each row of ``ranks`` (from 1, equal if tied) in each of the ``orders``."""
    size, n = ranks.shape
    taus = np.empty((size, len(orders)))
    ends, tree, later = np.empty(n + 2, np.int64), np.empty(n + 1, np.int64), np.empty(n, np.int64)
    seen = np.empty(n + 1, np.int64)
    for b in range(size):
        for c in range(len(orders)):
            own, order = ranks[b], orders[c]
            # Group each pair's later rank by its earlier rank, by counting sort.
            ends.fill(0)
            for t in range(n - 1):
                ends[own[order[t]] + 1] += 1
            for r in range(1, n + 2):
                ends[r] += ends[r - 1]
            for t in range(n - 1):
                later[ends[own[order[t]]]] = own[order[t + 1]]
                ends[own[order[t]]] += 1
            tree.fill(0)
            seen.fill(0)
            score = untied_first = untied_second = 0
            for r in range(1, n + 1):
                low, high = ends[r - 1], ends[r]
                for i in range(low, high):  # a Fenwick tree counts the smaller ranks so far
                    smaller, node = 0, later[i] - 1
                    while node > 0:
                        smaller += tree[node]
                        node -= node & -node
                    score += 2 * smaller + seen[later[i]] - low
                    untied_first += low
                for i in range(low, high):
                    node = later[i]
                    untied_second += i - seen[node]
                    seen[node] += 1
                    while node <= n:
                        tree[node] += 1
                        node += node & -node
            taus[b, c] = score / max(np.sqrt(float(untied_first) * untied_second), 1.0)
    return taus
