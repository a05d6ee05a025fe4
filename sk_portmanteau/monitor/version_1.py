"""Reading a state of schema version 1, which release 0.2 wrote.

Such a state does not hold an alarm that fell among its kept points: every run found it again. An
alarm must stand until a restart, so it is found here once more, by the rules of that release.
Those rules are frozen, which is why they share no code with today's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._compile.loops import Indices, OutCube, OutMatrix, Vector, compiled
from .detector import Detectors, DetectorState, Phases

_SETTINGS = {"horizon": 1, "tolerance": 0.0, "max_growth": None}
_STAKES = (0.25, 0.5, 1.0, -0.25, -0.5, -1.0)


def upgraded(content: dict[str, Any], detectors: Detectors) -> dict[str, Any]:
    """Return the fields as version 2 has them."""
    return {
        **content,
        "settings": _SETTINGS | content["settings"],
        "period": content["settings"]["period"],
        "detectors": detectors.arrays,
    }


def with_its_alarms(state: DetectorState, phases: Phases) -> DetectorState:
    """Return the state, caught up by today's rules, with the alarms that 0.2 had raised."""
    after = state.before.grown(state.n_series)
    series, times, errors, _ = state.buffer.arrays
    arguments = (series, times, errors, phases(times), state.thresholds(times))
    _find_alarms(after.rows, after.bets, after.last_season, *arguments)
    return replace(state, after=after).carried_over(phases)


@compiled
def _find_alarms(
    rows: OutMatrix,
    bets: OutCube,
    last_season: OutMatrix,
    series: Indices,
    times: Vector,
    errors: Vector,
    phases: Indices,
    thresholds: Vector,
) -> None:
    season = last_season.shape[1]
    for point in range(len(errors)):
        i, time, error = series[point], times[point], errors[point]
        row, wealth, best_run, run_start = rows[i], bets[i, 0], bets[i, 1], bets[i, 2]
        count, n_positive, recent, squares, last, changes, lag_1, lag_2 = row[:8]
        variance = max(recent, squares / max(count, 1.0))
        if 0 < changes < count / 2:
            variance *= 1 + 30 / changes
        square = error * error
        if count >= (20 if changes > 0 else 300) and variance > 0:
            z = min(max(error / np.sqrt(variance), -1e6), 1e6)
            phase = phases[point] if phases[point] >= 0 else int(count) % max(season, 1)
            values = (1.0, lag_1, lag_2, last_season[i, phase] if season else 0.0)
            total, richest = 0.0, 0
            for bet in range(len(wealth)):
                stake = _STAKES[bet % 6] * values[bet // 6]
                factor = np.exp(stake * z - stake * stake * (z * z + 2) / 6)
                wealth[bet] = min((wealth[bet] + 1) * factor, 1e100)
                if best_run[bet] <= 1:
                    run_start[bet] = time
                best_run[bet] = min(max(best_run[bet], 1.0) * factor, 1e100)
                total += wealth[bet]
                richest = bet if wealth[bet] > wealth[richest] else richest
            if total / len(wealth) >= thresholds[point] and np.isnan(row[10]):
                row[10], row[11], row[12] = time, richest, run_start[richest]
            row[6], row[7] = 0.7 * min(max(z, -2.0), 2.0), lag_1
            if season:
                last_season[i, phase] = row[6]
            if min(n_positive, count - n_positive) >= 0.2 * count:
                square = min(square, 36 * variance)
        row[0] += 1
        row[1] += error > 0
        row[2] += max(0.06, 1 / row[0]) * (square - recent)
        row[3] += square
        row[4] = error
        row[5] += count > 0 and error != last
