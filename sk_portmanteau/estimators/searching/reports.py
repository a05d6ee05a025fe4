"""The reports of `GatedSearchCV`."""

import os
from typing import TYPE_CHECKING, Any

from ..delegating import Delegating
from .series_parts import Division

if TYPE_CHECKING:
    from ...reporting.report import Report
    from ...reporting.search import Choice


class SearchReports(Delegating):
    """Describes a fitted search. The defaults here stand in for what 0.1 did not store."""

    #: How the data were divided among searches, if they were.
    _division: Division | None = None
    #: The positions in ``cv_results_`` of the forecasters in use.
    _combined: tuple[int, ...] = ()
    #: What casts doubt on the choice.
    _caveats: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        # sktime's `reset` spares attributes that the class has too.
        self._division = None
        self._combined = ()
        self._caveats = ()

    def _all_caveats(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self._test_warnings(), *self._caveats]))

    def _choice(self) -> "Choice":
        from ...reporting.search import Choice

        winner = self._verdicts[0]
        positions = self._combined or (self.best_index_,)
        return Choice(
            results=self.cv_results_,
            positions=positions,
            objections={
                position: verdict.reason
                for position, verdict in zip(positions, self._verdicts, strict=True)
                if not verdict.passed
            },
            winner=None if winner.failure else winner.test._report(),
            warnings=self._all_caveats(),
        )

    def _report(self) -> "Report":
        from ...reporting.search import search_report, series_report

        self.check_is_fitted()
        if self._division:
            return series_report(self.by_series_, self._caveats)
        return search_report(self._choice())

    def summary(self) -> str:
        """Return the verdict, what was chosen, and why each candidate or series did not pass."""
        from ...reporting.summary import summary

        return summary(self._report())

    def to_dict(self) -> dict[str, Any]:
        """Return the candidates and the winner's report, or each series' choice, as strict JSON."""
        from ...reporting.strict_json import document

        report = self._report()
        fields = self._series_fields() if self._division else self._winner_fields()
        verdict = {"passed": self.passed_, "pvalue": self.pvalue_, "verdict": report.headline}
        return document(self, **verdict, **fields, warnings=report.warnings)

    def _winner_fields(self) -> dict[str, Any]:
        winner = None if self._verdicts[0].failure else self.test_.to_dict()
        return {
            "best_index": self.best_index_,
            "best_params": self.best_params_,
            "best_score": self.best_score_,
            "combined": self._choice().positions,
            "results": self.cv_results_.to_dict("records"),
            "test": winner,
            "seed": winner and winner["seed"],
        }

    def _series_fields(self) -> dict[str, Any]:
        from ...reporting.search import with_series

        results = self.cv_results_
        if len(results):
            results = results.droplevel(-1)
        seeds = {
            verdict.test._outcome.seed
            for search in self.forecasters_.to_numpy().ravel()
            for verdict in search._verdicts
            if not verdict.failure
        }
        return {
            "by_series": with_series(self.by_series_).to_dict("records"),
            "results": with_series(results).to_dict("records"),
            "seed": seeds.pop() if len(seeds) == 1 else None,
        }

    def _draw(self, *, managed: bool) -> Any:
        from ...reporting.plots import new_figure
        from ...reporting.search_plots import draw_search, draw_series

        headline = self._report().headline
        figure = new_figure(managed=managed)
        if self._division:
            return draw_series(self.by_series_, headline, figure)
        return draw_search(self._choice(), headline, self.test_.p_threshold, figure)

    def plot(self) -> Any:
        """Return a matplotlib figure: score against p-value, or what the series chose."""
        return self._draw(managed=True)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return one self-contained HTML page; with ``path``, also write it there atomically."""
        from ...reporting.html import page

        return page(self._report(), self._draw(managed=False), path)
