"""What applying the stages finds in each group of series, and the warnings that it all gives."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Array
from ..inputs.keys import is_total
from ..inputs.time_axis import moments
from .accidents import last_period_warning
from .features import SeenRegressors
from .panel import COUNT, Marked, Panel, row_text
from .regression import thinned
from .table import Backtest
from .totals import NO_LONGER_ADD_UP, Excerpt, stopped_adding_up

_TWICE = (
    "The forecasts of {!r} had already been corrected, so they are now corrected twice. Pass the "
    "model's own forecasts."
)
#: So many results of `correct` are remembered for each model, by so many of their values.
_RESULTS_KEPT = 10
_VALUES_KEPT = 100
#: So many forecasts repeat a result if they lie within this share of its change. Fewer could do so
#: by chance, and must be exact.
_FEWEST_ROUNDED = 5
_ROUNDED = 0.25
_EXACT = 1e-4
#: Stands for the combination, where other entries are by model.
COMBINATION = ()


class Published(NamedTuple):
    """Samples of what each model's latest corrections returned, to know them if they come back.

    Each of the ``results`` has the ``series``, the ``time``, and the forecast ``before`` and
    ``after``.
    """

    results: dict[Any, list[pd.DataFrame]]

    def add(self, model: Hashable, later: Excerpt) -> None:
        before, after = later.values.T
        rows = thinned(np.flatnonzero(np.abs(after - before) > 0), _VALUES_KEPT)
        new = _labelled(later, rows).assign(before=before[rows], after=after[rows])
        others = [each for each in self.results.get(model, []) if not each.equals(new)]
        if len(new):
            self.results[model] = [*others, new][-_RESULTS_KEPT:]

    def matches(self, table: Backtest, model: Hashable, forecasts: Array | None = None) -> Array:
        """Return, by result, the rows that a table shares, and their distance and change."""
        results = self.results.get(model, [])
        sums = np.zeros((len(results), 3))
        if not results:
            return sums
        forecasts = table.forecasts(model) if forecasts is None else forecasts
        names, times = table.keys.to_flat_index().map(str), table.moments[1]
        for own, result in zip(sums, results, strict=True):
            rows = names.isin(result["series"])[table.series] & np.isin(times, result["time"])
            if not rows.any():
                continue
            both = result.merge(_labelled(table, rows).assign(given=forecasts[rows]))
            # Of a time's forecasts from several cutoffs, the nearest counts.
            both["miss"] = (both["given"] - both["after"]).abs()
            both = both.sort_values("miss").drop_duplicates(["series", "time"]).dropna()
            own[:] = len(both), both["miss"].sum(), (both["after"] - both["before"]).abs().sum()
        return sums

    @staticmethod
    def n_repeated(matches: Array) -> int:
        """Count the results that are repeated, as nearly as rounding would leave them."""
        counts, distances, changes = matches.T
        near = np.where(counts >= _FEWEST_ROUNDED, _ROUNDED, _EXACT)
        return int((distances < near * changes).sum())


def _labelled(table: Backtest | Excerpt, rows: Array) -> pd.DataFrame:
    keys = table.keys[table.series[rows]].to_flat_index().map(str)
    return pd.DataFrame({"series": keys.to_numpy(object), "time": moments(table.times[rows])})


class Remarks(NamedTuple):
    """What was found in some later forecasts. Most entries are by model, or for the `COMBINATION`.

    Attributes
    ----------
    faults, dropped
        Rows with something wrong, by the model and the kind; by the model and the reason, those in
        which the combination does without it.
    regressors
        By regressor: the rows with unseen values, the blank rows, and the number of the others.
    unplaced, counts
        By reason, the rows that stay as they are; the number of the others, and of those that had
        to be placed.
    matches, excerpts
        Of each model that was corrected: its `Published.matches`, and its forecasts before and
        after. Those of the combination have a column for each model.
    n_used
        The rows in which the combination used each model.
    """

    faults: dict[tuple[Any, int], Marked]
    dropped: dict[Any, dict[str, Marked]]
    regressors: dict[Any, tuple[Marked, Marked, int]]
    unplaced: dict[Any, dict[str, Marked]]
    counts: dict[Any, Array]
    matches: dict[Any, Array]
    excerpts: dict[Any, list[Excerpt]]
    n_used: dict[Any, int]

    @classmethod
    def empty(cls) -> "Remarks":
        return cls(*({} for _ in cls._fields))

    def note_regressors(self, seen: SeenRegressors, past: Backtest, later: Backtest) -> None:
        """Find the regressors' values that are like none in the backtest."""
        scaling, is_known = past.facts.covariates.scaling, later.in_panel >= 0
        assert scaling is not None

        def marked(name: Any, rows: Array) -> Marked:
            def text(row: int) -> str:
                return (
                    f"exog {name!r} has {COUNT} values unlike any in the backtest, so the effect "
                    f"is unknown. The first is {later.exog[name].iloc[[row]].tolist()[0]!r}, for "
                    f"the forecast {row_text(later, row)}."
                    + "".join(f" The backtest has values such as {each!r}." for each in examples)
                )

            examples = seen.examples[name][:1]
            return Marked.of(later, rows & is_known, text)

        for name, rows in scaling.unseen(seen, later):
            is_blank = later.exog[name].isna().to_numpy()
            n_filled = int((is_known & ~is_blank).sum())
            self.regressors[name] = marked(name, rows), marked(name, is_blank), n_filled

    def warnings(self, past: Panel, *, has_bounds: bool, for_forecaster: bool) -> Iterator[str]:
        """Yield the warnings for all the forecasts; refuse a table of which none can be placed.

        A forecaster looks after sktime's totals, and must forecast even so.
        """
        names = [*past.outline.models, COMBINATION]
        for name, kind in sorted(self.faults, key=lambda key: (names.index(key[0]), key[1])):
            yield from _texts([self.faults[name, kind]])
        for name, (unseen, blank, n_filled) in self.regressors.items():
            missing = past.once(SeenRegressors.of).missing[name]
            gaps_are_new = not missing or (not n_filled and missing < 0.5)
            yield from _texts([unseen + blank if gaps_are_new else unseen])
        for name in names:
            for text in _texts(self.dropped.get(name, {}).values()):
                yield f"{name!r} gets no weight in {text}."
            texts = _texts(self.unplaced.get(name, {}).values())
            n_placed, n_needed = self.counts.get(name, (0, 0))
            if n_needed and not n_placed and not for_forecaster:
                raise ValueError(
                    f"nothing can be corrected: {'; '.join(texts)}. Forecast from the backtest's "
                    "end, or let its last window reach the end of the data"
                )
            ending = " The backtest gives them no interval." * has_bounds
            yield from (f"Left uncorrected: {text}.{ending}" for text in texts)
            if name in self.matches:
                yield from filter(None, [last_period_warning(past.outline.facts, name)])
                if Published.n_repeated(self.matches[name]):
                    yield _TWICE.format(name)
            if name in self.excerpts:
                yield from self._about_totals(past, name, for_forecaster=for_forecaster)

    def _about_totals(self, past: Panel, name: Any, *, for_forecaster: bool) -> Iterator[str]:
        later, column, change = Excerpt.joined(self.excerpts[name]), 0, "correction"
        if name == COMBINATION:
            names = list(past.outline.models)
            column = int(np.argmax([self.n_used[each] > 0 for each in names]))
            name, change = names[column], "combination"
        if for_forecaster and any(map(is_total, later.keys)):
            return
        if stopped_adding_up(past, later, column):
            yield NO_LONGER_ADD_UP.format(repr(name), change)


def _texts(found: Iterable[Marked]) -> list[str]:
    return [str(each) for each in sorted(filter(None, found), key=lambda each: each.rank)]
