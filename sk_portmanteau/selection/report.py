"""The report and the figure of a gated search, or of one search for each series."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.wording import quoted, some_of
from ..reporting.axes import BLUE, GREY, RED, label, threshold_line
from ..reporting.rendering import as_dict
from ..reporting.report import WHAT_TO_TRY, Listing, Report, counted_series
from .verdict import Verdict

NOT_TESTED = "not tested, as better candidates passed"

_NAMES_SHOWN = 3
_REASONS_SHOWN = 10
_FOR_FAILED_SERIES = (
    "Add candidates that model the lags named below, or give the test a tolerance. Fix or drop "
    "any series that could not be tested."
)

#: Smaller p-values are drawn here, to keep the axis readable.
_SMALLEST_PVALUE = 1e-10
_MOST_NAMED = 12
_RING = {"s": 260, "facecolors": "none", "edgecolors": "black"}


@dataclass(frozen=True)
class Choice:
    """What one search chose.

    Attributes
    ----------
    results
        Its ``cv_results_``.
    positions, latest
        The rows of the forecasters in use, the winner first, and the latest verdict on each.
    """

    results: pd.DataFrame
    positions: tuple[int, ...]
    latest: tuple[Verdict, ...]
    warnings: tuple[str, ...]

    @property
    def objections(self) -> dict[int, str]:
        """For each forecaster in use that did not pass its latest test, why not."""
        pairs = zip(self.positions, self.latest, strict=True)
        return {position: result.reason for position, result in pairs if not result.passed}

    @cached_property
    def winner(self) -> Report | None:
        """The report of the winner's test, if it could be tested."""
        return self.latest[0].report() if self.latest[0].results else None

    @property
    def score_column(self) -> str:
        return next(name for name in self.results if name.startswith("mean_test_"))

    @property
    def fell_back(self) -> bool:
        return not self.results["passed"].iloc[self.positions[0]]

    def name(self, position: int) -> str:
        return spelled(self.results["params"].iloc[position])

    def report(self) -> Report:
        return _search_report(self)

    def fields(self, report: Report) -> dict[str, Any]:
        best = self.positions[0]
        verdict = self.latest[0]
        test = None if self.winner is None else as_dict(verdict, verdict.deciding.test)
        return {
            "passed": report.passed,
            "pvalue": self.latest[0].pvalue,
            "verdict": report.headline,
            "best_index": best,
            "best_params": self.results["params"].iloc[best],
            "best_score": self.results[self.score_column].iloc[best],
            "combined": self.positions,
            "results": self.results.to_dict("records"),
            "test": test,
            "seed": test and test["seed"],
            "warnings": report.warnings,
        }

    def draw(self, figure: Any) -> None:
        _draw_search(self, self.latest[0].deciding.threshold, figure)


@dataclass(frozen=True)
class SeriesChoices:
    """What the searches of all series chose. ``seeds`` are those of their tests."""

    by_series: pd.DataFrame
    results: pd.DataFrame
    seeds: set[Any]
    warnings: tuple[str, ...]

    def report(self) -> Report:
        return _series_report(self.by_series, self.warnings)

    def fields(self, report: Report) -> dict[str, Any]:
        results = self.results.droplevel(-1) if len(self.results) else self.results
        return {
            "passed": report.passed,
            "pvalue": self.by_series["pvalue"].min(),
            "verdict": report.headline,
            "by_series": _with_series(self.by_series).to_dict("records"),
            "results": _with_series(results).to_dict("records"),
            "seed": min(self.seeds) if len(self.seeds) == 1 else None,
            "warnings": report.warnings,
        }

    def draw(self, figure: Any) -> None:
        _draw_series(self.by_series, figure)


def spelled(params: dict[str, Any] | None) -> str:
    """Write a candidate's parameters on one line."""
    if params is None:
        return "no model"
    text = ", ".join(f"{name}={value!r}" for name, value in params.items())
    return " ".join(text.split()) or "defaults"


def why_none_passed(results: pd.DataFrame) -> str:
    """Say on one line why a search, given by its ``cv_results_``, chose nothing."""
    closest = results.sort_values(["passed", "pvalue"], ascending=False, kind="stable").iloc[0]
    return f"{closest['reason']} (for the closest, {spelled(closest['params'])})"


def _search_report(choice: Choice) -> Report:
    """Describe one search: its verdict, its winner's diagnosis and every candidate."""
    table = choice.results[["params", "pvalue", "passed", choice.score_column, "reason"]]
    table = table.assign(params=table["params"].map(spelled))
    table = table.rename(columns={choice.score_column: "score"})
    failed = ~table["passed"] & ~table["reason"].str.startswith(NOT_TESTED)
    best, *others = choice.positions
    lead = {"Fallback" if choice.fell_back else "Winner": choice.name(best)}
    if others:
        lead["Averaged with"] = "; ".join(map(choice.name, others))
    facts, advice, page_facts = {}, {}, {}
    listings = [Listing("Candidates", table, failed=failed.to_numpy())]
    subject = f"{len(table):,} candidates"
    if choice.winner is not None:
        lead |= {"Its test": choice.winner.headline, **choice.winner.lead}
        facts, advice = choice.winner.facts, choice.winner.advice
        page_facts = choice.winner.page_facts
        if len(choice.latest[0].checks) > 1:
            listings.append(choice.winner.listings[0])
        subject += f"; {choice.winner.subject}"
    else:
        lead[WHAT_TO_TRY] = "Fix what stopped the test; the table gives each candidate's reason."
    # The winner's own report already gives its objection.
    objections = [
        f"{choice.name(position)}: {text}"
        for position, text in choice.objections.items()
        if position != best or choice.winner is None
    ]
    if objections:
        lead["Not passed"] = "; ".join(objections)
    return Report(
        passed=not choice.objections,
        headline=_headline(choice),
        lead=lead,
        facts=facts,
        listings=tuple(listings),
        subject=subject,
        advice=advice,
        page_facts=page_facts,
        warnings=choice.warnings,
    )


def _headline(choice: Choice) -> str:
    counted = f"{choice.results['passed'].sum()} of {len(choice.results)} candidates passed"
    spared = ""
    if n_spared := choice.results["reason"].str.startswith(NOT_TESTED).sum():
        n_tested = len(choice.results) - n_spared
        counted = f"{choice.results['passed'].sum()} of {n_tested} tested candidates passed"
        spared = f"; {n_spared} more scored worse, and needed no test"
    if choice.fell_back and choice.objections:
        return f"Rejected: {counted}."
    if choice.fell_back:
        return f"Passed: {counted} the search, but the fallback passes on the latest data."
    if choice.objections:
        return (
            f"Not passed: {counted} the search, but a model in use does not pass on all the data."
        )
    return f"Passed: {counted}{spared}."


def _with_series(table: pd.DataFrame) -> pd.DataFrame:
    """Move a table's index into a first column, ``series``."""
    moved = table.reset_index(drop=True)
    moved.insert(0, "series", pd.Series(table.index.to_list(), dtype=object))
    return moved


def _series_report(by_series: pd.DataFrame, warnings: tuple[str, ...]) -> Report:
    """Describe a search for each series: how many passed, what they chose, and the worst."""
    passed = by_series["passed"]
    table = _with_series(by_series)
    table["params"] = [spelled(params) for params in table["params"]]
    choices = Counter(table["params"]).most_common(_NAMES_SHOWN)
    lead = {"Chosen most": "; ".join(f"{name} ({count:,} series)" for name, count in choices)}
    headline = f"Passed: {len(passed):,} of {len(passed):,} series have an adequate model."
    if not passed.all():
        headline = f"Not passed: {_count_inadequate(by_series)}."
        lead["Not passed"] = f"series {some_of(by_series.index[~passed].to_list())}"
        lead[WHAT_TO_TRY] = _FOR_FAILED_SERIES
    missing = by_series["params"].isna()
    if missing.any():
        lead["No model, so NaN forecasts"] = f"series {some_of(by_series.index[missing].to_list())}"
    worst = table.sort_values(["passed", "pvalue"], kind="stable", na_position="first")
    return Report(
        passed=bool(passed.all()),
        headline=headline,
        lead=lead,
        listings=(Listing.worst_first("Series", worst),),
        subject=counted_series(by_series.index),
        warnings=warnings,
    )


def _count_inadequate(by_series: pd.DataFrame) -> str:
    return f"no adequate model for {(~by_series['passed']).sum():,} of {len(by_series):,} series"


def failing_series(by_series: pd.DataFrame) -> str:
    """List the series that did not pass, each with its reason."""
    reasons = by_series["reason"][~by_series["passed"]]
    lines = [f"There is {_count_inadequate(by_series)}:"]
    lines += [f"  {quoted(key)}: {text}" for key, text in reasons.head(_REASONS_SHOWN).items()]
    if len(reasons) > _REASONS_SHOWN:
        lines.append(f"  and {len(reasons) - _REASONS_SHOWN:,} more; by_series_ lists them all")
    return "\n".join(lines)


def failing_series_in_brief(by_series: pd.DataFrame) -> str:
    """Say in two lines which series did not pass, and why the first did not."""
    reasons = by_series["reason"][~by_series["passed"]]
    return (
        f"There is {_count_inadequate(by_series)}: "
        f"{some_of(reasons.index.to_list())}.\nby_series_ has the reasons; that for "
        f"{quoted(reasons.index[0])} is: {reasons.iloc[0]}."
    )


def _draw_search(choice: Choice, threshold: float, figure: Any) -> None:
    """Draw a row for each candidate, best first: its p-value beside its score or size."""
    results = choice.results
    by_size = results[choice.score_column].isna().all()
    measure = "n_params" if by_size else choice.score_column
    rank = choice.score_column.replace("mean_", "rank_", 1)
    rest = results.drop(list(choice.positions)).sort_values(
        ["passed", "n_params" if by_size else rank, "pvalue"], ascending=[False, True, False]
    )
    shown = pd.concat([results.iloc[list(choice.positions)], rest]).head(2 * _MOST_NAMED)
    figure.set_size_inches(10, 2 + 0.36 * len(shown))
    left, right = figure.subplots(1, 2, sharey=True)
    pvalues = shown["pvalue"].clip(lower=_SMALLEST_PVALUE)
    _dots(left, pvalues, shown["passed"], len(choice.positions), absent="not tested")
    spared = shown["reason"].str.startswith(NOT_TESTED).to_numpy()
    _dots(right, shown[measure], shown["passed"], len(choice.positions), absent="not scored")
    right.scatter(shown[measure][spared], np.flatnonzero(spared), color=GREY, zorder=4)
    threshold_line(left.axvline, threshold)
    left.set(xscale="log", xlabel="p-value", xlim=(np.fmin(pvalues.min(), threshold) / 2, 1.5))
    left.set_yticks(range(len(shown)), [label(spelled(p), 48, 2) for p in shown["params"]])
    left.tick_params(axis="y", labelsize="small")
    left.set_ylim(len(shown) - 0.4, -0.6)
    if by_size:
        right.set_xlabel("number of parameters")
        right.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        right.set_xlabel(label(measure.removeprefix("mean_test_"), 40))
        right.locator_params(axis="x", nbins=4)
    if len(shown) < len(results):
        right.set_title(f"the best {len(shown)} of {len(results)}", fontsize="medium")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _dots(ax: Any, values: pd.Series, passed: pd.Series, n_chosen: int, *, absent: str) -> None:
    x = values.to_numpy(float)
    rows = np.arange(len(x))
    for name, marked, color in (("passed", passed, BLUE), ("not passed", ~passed, RED)):
        ax.scatter(x[marked], rows[marked], color=color, label=name, zorder=3)
    ax.scatter(x[:n_chosen], rows[:n_chosen], label="chosen", **_RING)
    where = {"transform": ax.get_yaxis_transform(), "ha": "right", "va": "center"}
    for row in rows[np.isnan(x)]:
        ax.text(0.98, row, absent, color="grey", fontsize="small", **where)
    ax.margins(x=0.12)
    ax.grid(axis="y", color=GREY, linewidth=0.5)


def _draw_series(by_series: pd.DataFrame, figure: Any) -> None:
    """Draw how many series chose each candidate, and how many candidates passed for a series."""
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    passed = by_series["passed"].to_numpy()
    names = pd.Series([spelled(params) for params in by_series["params"]])
    commonest = names.value_counts().index[:_MOST_NAMED]
    names = names.where(names.isin(commonest), "others")
    order = names.value_counts().index
    adequate = names[passed].value_counts().reindex(order, fill_value=0)
    inadequate = names[~passed].value_counts().reindex(order, fill_value=0)
    rows = range(len(order))
    left.barh(rows, adequate, color=BLUE, label="passed")
    left.barh(rows, inadequate, left=adequate, color=RED, label="not passed")
    left.set_yticks(rows, [label(name, 40, 2) for name in order], fontsize="small")
    left.invert_yaxis()
    left.set(title="The winner of each series", xlabel="series", xlim=(0, None))
    left.locator_params(axis="x", integer=True)
    survivors = np.bincount(by_series["n_passed"])
    right.bar(range(len(survivors)), survivors, color=[RED] + [BLUE] * (len(survivors) - 1))
    right.set(
        title="Adequate candidates for each series",
        xlabel="candidates that passed",
        ylabel="series",
    )
    right.locator_params(integer=True, min_n_ticks=1)
    figure.set_size_inches(10, max(4, 2 + 0.4 * len(order)))
    figure.legend(loc="outside lower center", ncols=2)
