"""The report of a gated search, or of one search for each series."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..inference.diagnosis import Outcome
from .report import ROWS_SHOWN, Report
from .verdict import reason

_NAMES_SHOWN = 3
_REASONS_SHOWN = 10


@dataclass(frozen=True)
class Choice:
    """What one search chose.

    Attributes
    ----------
    results
        Its ``cv_results_``.
    positions
        The rows of the forecasters in use, the winner first.
    objections
        For each of those that did not pass its latest test, why not.
    winner
        The report of the winner's test, if it could be tested.
    """

    results: pd.DataFrame
    positions: tuple[int, ...]
    objections: dict[int, str]
    winner: Report | None
    warnings: tuple[str, ...]

    @property
    def score_column(self) -> str:
        return next(name for name in self.results if name.startswith("mean_test_"))

    @property
    def fell_back(self) -> bool:
        return not self.results["passed"].iloc[self.positions[0]]

    def name(self, position: int) -> str:
        return spelled(self.results["params"].iloc[position])


def spelled(params: dict[str, Any] | None) -> str:
    """Write a candidate's parameters on one line."""
    if params is None:
        return "no model"
    text = ", ".join(f"{name}={value!r}" for name, value in params.items())
    return " ".join(text.split()) or "defaults"


def some_of(names: list[Any]) -> str:
    """List the first few names, and count the rest."""
    text = ", ".join(map(repr, names[:_NAMES_SHOWN]))
    if len(names) > _NAMES_SHOWN:
        text += f" and {len(names) - _NAMES_SHOWN:,} more"
    return text


def rejection(outcome: Outcome) -> str:
    """Say in a few words why a candidate did not pass; nothing if it did."""
    return "" if outcome.passed else reason(outcome)


def why_none_passed(results: pd.DataFrame) -> str:
    """Say on one line why a search, given by its ``cv_results_``, chose nothing."""
    closest = results.sort_values(["passed", "pvalue"], ascending=False, kind="stable").iloc[0]
    return f"{closest['reason']} (for the closest, {spelled(closest['params'])})"


def search_report(choice: Choice) -> Report:
    """Describe one search: its verdict, its winner's diagnosis and every candidate."""
    table = choice.results[["params", "pvalue", "passed", choice.score_column, "reason"]]
    table = table.assign(params=table["params"].map(spelled))
    best, *others = choice.positions
    lead = {"Fallback" if choice.fell_back else "Winner": choice.name(best)}
    if others:
        lead["Averaged with"] = "; ".join(map(choice.name, others))
    facts = {}
    advice = {}
    if choice.winner is not None:
        lead |= {"Diagnosis": choice.winner.headline, **choice.winner.lead}
        facts = choice.winner.facts
        advice = choice.winner.advice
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
        table=table.rename(columns={choice.score_column: "score"}),
        advice=advice,
        warnings=choice.warnings,
    )


def _headline(choice: Choice) -> str:
    counted = f"{choice.results['passed'].sum()} of {len(choice.results)} candidates passed"
    if choice.fell_back and choice.objections:
        return f"Rejected: {counted}."
    if choice.fell_back:
        return f"Passed: {counted} the search, but the fallback passes on the latest data."
    if choice.objections:
        return (
            f"Not passed: {counted} the search, but a model in use does not pass on all the data."
        )
    return f"Passed: {counted}."


def with_series(table: pd.DataFrame) -> pd.DataFrame:
    """Move a table's index into a first column, ``series``."""
    moved = table.reset_index(drop=True)
    moved.insert(0, "series", pd.Series(table.index.to_list(), dtype=object))
    return moved


def series_report(by_series: pd.DataFrame, warnings: tuple[str, ...]) -> Report:
    """Describe a search for each series: how many passed, what they chose, and the worst."""
    passed = by_series["passed"]
    table = with_series(by_series)
    table["params"] = [spelled(params) for params in table["params"]]
    choices = Counter(table["params"]).most_common(_NAMES_SHOWN)
    lead = {"Chosen most": "; ".join(f"{name} ({count:,} series)" for name, count in choices)}
    headline = f"Passed: {len(passed):,} of {len(passed):,} series have an adequate model."
    if not passed.all():
        headline = f"Not passed: {_count_inadequate(by_series)}."
        lead["Not passed"] = some_of(by_series.index[~passed].to_list())
    missing = by_series["params"].isna()
    if missing.any():
        lead["No model, so NaN forecasts"] = some_of(by_series.index[missing].to_list())
    worst = table.sort_values(["passed", "pvalue"], kind="stable", na_position="first")
    facts = {}
    if len(worst) > ROWS_SHOWN:
        facts["Shown"] = f"the worst {ROWS_SHOWN} series; by_series_ has them all"
    return Report(
        passed=bool(passed.all()),
        headline=headline,
        lead=lead,
        facts=facts,
        table=worst.head(ROWS_SHOWN),
        warnings=warnings,
    )


def _count_inadequate(by_series: pd.DataFrame) -> str:
    return f"no adequate model for {(~by_series['passed']).sum():,} of {len(by_series):,} series"


def failing_series(by_series: pd.DataFrame) -> str:
    """List the series that did not pass, each with its reason."""
    reasons = by_series["reason"][~by_series["passed"]]
    lines = [f"There is {_count_inadequate(by_series)}:"]
    lines += [f"  {key!r}: {text}" for key, text in reasons.head(_REASONS_SHOWN).items()]
    if len(reasons) > _REASONS_SHOWN:
        lines.append(f"  and {len(reasons) - _REASONS_SHOWN:,} more; by_series_ lists them all")
    return "\n".join(lines)
