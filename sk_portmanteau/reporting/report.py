"""One description of a result, from which its text, HTML and JSON are all made."""

from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from ..inference.diagnosis import (
    CrossDiagnosis,
    Diagnosis,
    NeighbourDiagnosis,
    Outcome,
    PanelDiagnosis,
)
from ..models.base import complete_rows, magnitude
from .advice import blamed_lags, next_step
from .verdict import _listed, reason

_ROWS_SHOWN = 20


@dataclass(frozen=True)
class Report:
    """``facts`` go above the table and ``advice`` below it; ``details`` only to JSON."""

    passed: bool
    headline: str
    facts: dict[str, str]
    table: pd.DataFrame
    advice: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    lead: dict[str, str] = field(default_factory=dict)


def results_table(found: Outcome) -> pd.DataFrame:
    """Return a row for each statistic and lag; for a panel, indexed by series."""
    if not isinstance(found, PanelDiagnosis):
        return pd.DataFrame(found.table)
    counts = [0 if isinstance(s, str) else len(s.table["value"]) for s in found.series]
    return pd.DataFrame(found.table, index=found.keys.repeat(counts))


def series_table(found: PanelDiagnosis) -> pd.DataFrame:
    """Return a row for each series of a panel."""
    passed = found.qvalues > found.threshold
    reasons = [
        s if isinstance(s, str) else "" if ok else reason(s)
        for s, ok in zip(found.series, passed, strict=True)
    ]
    columns = {"pvalue": found.pvalues, "qvalue": found.qvalues, "passed": passed}
    return pd.DataFrame({**columns, "reason": reasons}, index=found.keys)


def _headline(found: Outcome, passed: str, rejected: str) -> str:
    verdict = f"Passed: {passed}" if found.passed else f"Rejected: {rejected}"
    return f"{verdict} (p = {found.pvalue:.3g}, threshold {found.threshold:g})."


def _mean(residuals: Any) -> tuple[Any, str]:
    unit = magnitude(residuals)
    scaled = residuals / unit
    mean, count = np.nanmean(scaled, axis=0), (~np.isnan(scaled)).sum(axis=0)
    distance = np.abs(mean / np.nanstd(scaled, axis=0) * np.sqrt(count)).max()
    shown = ", ".join(f"{value:.3g}" for value in (mean * unit)[:6]) + ", ..." * (len(mean) > 6)
    most = "at most " * (len(mean) > 1)
    return mean * unit, (
        f"{shown} ({most}{distance:.1f} standard errors from zero); the test cannot see bias"
    )


def report(found: Outcome) -> Report:
    """Describe the outcome of a test."""
    described = _describe(found)
    facts = {"Assumed": " ".join(found.notes)} if found.notes else {}
    return replace(described, facts=described.facts | facts)


@singledispatch
def _describe(found: Any) -> Report:
    raise TypeError(f"no report for {type(found).__name__}")


@_describe.register
def _series(found: Diagnosis) -> Report:
    n = int(complete_rows(found.residuals).sum())
    gaps, (mean, mean_text) = len(found.residuals) - n, _mean(found.residuals)
    start, end = found.index[0], found.index[-1]
    lags, step = blamed_lags(found), next_step(found)
    what = "volatility clustering" if found.transform else "autocorrelation"
    if found.misfit and not found.passed:
        what, step = f"{what}, but the fit did not converge", found.misfit
    return Report(
        found.passed,
        _headline(found, f"no {what} was found", f"the residuals have {what}"),
        {
            "Residuals": found.source,
            "Covers": f"{n:,} points from {start} to {end}"
            + (f", with {gaps:,} missing" if gaps else "")
            + f"; model_df = {found.model_df}, sp = {found.sp}",
            "Null": found.null_text,
            "Residual mean": mean_text,
        },
        results_table(found),
        {"To blame": _listed(lags), "Next step": step} if step else {},
        found.warnings,
        {
            "n_residuals": n,
            "n_missing": gaps,
            "start": start,
            "end": end,
            "columns": found.columns,
            "residual_mean": mean,
            "model_df": found.model_df,
            "sp": found.sp,
            "blamed_lags": lags,
            "next_step": step,
        },
    )


@_describe.register
def _panel(found: PanelDiagnosis) -> Report:
    table = series_table(found)
    table.insert(0, "series", pd.Series(found.keys.to_list(), index=table.index, dtype=object))
    worst = table.sort_values(["passed", "qvalue", "pvalue"], kind="stable").head(_ROWS_SHOWN)
    facts = {"Residuals": found.source, "Null": found.null_text}
    facts["Series"] = f"{len(table):,}, with false discoveries controlled by Benjamini-Hochberg"
    if len(worst) < len(table):
        facts["Series"] += f"; the worst {len(worst)} are shown"
    first = int(np.nanargmin(found.pvalues))
    own, advice = found.series[first], {}
    assert isinstance(own, Diagnosis)
    facts["Residual mean"] = f"for {table['series'].iloc[first]!r}, {_mean(own.residuals)[1]}"
    if found.pvalue <= found.threshold:
        advice["To blame"] = f"for {table['series'].iloc[first]!r}, {_listed(blamed_lags(own))}"
        advice["Next step"] = str(next_step(own))
    verdict = "Rejected" if advice else "Passed" if found.passed else "Not passed"
    return Report(
        found.passed,
        f"{verdict}: {reason(found)} (smallest q = {found.pvalue:.3g}, "
        f"threshold {found.threshold:g}).",
        facts,
        worst,
        advice,
        found.warnings,
        {"by_series": table.to_dict("records")},
    )


@_describe.register
def _two_series(found: CrossDiagnosis) -> Report:
    lag, value = int(found.lags[found.peak]), float(found.correlations[found.peak])
    leader, follower = found.names if lag >= 0 else found.names[::-1]
    relation = f"{leader} leads {follower} at lag {abs(lag)}"
    step = f"Add {leader} at lag {abs(lag)} as a regressor of {follower}."
    if not lag:
        relation = f"{leader} and {follower} move together at lag 0; neither leads"
        step = "Add one as a regressor of the other, if it is known in time to forecast."
    return Report(
        found.passed,
        _headline(found, "no cross-correlation was found", "the series are correlated"),
        {
            "Residuals": found.source,
            "Covers": f"{len(found.index):,} points from {found.index[0]} to {found.index[-1]}",
            "Null": found.null_text,
            "Strongest": f"{relation} (r = {value:.2f})" + ", within chance" * found.passed,
        },
        results_table(found),
        {} if found.passed else {"Next step": step},
        found.warnings,
        {"names": found.names, "leader": leader if lag else None, "lead_lag": abs(lag)},
    )


@_describe.register
def _neighbours(found: NeighbourDiagnosis) -> Report:
    worst = found.worst
    step = (
        f"Add a curve in {worst} or a variable that moves with it, or model the correlation "
        "along it with HiddenCorrelationRegressor."
    )
    return Report(
        found.passed,
        _headline(found, "no hidden correlation was found", "neighbouring residuals correlate"),
        {"Residuals": found.source, "Null": found.null_text},
        results_table(found),
        {} if found.passed else {"To blame": f"the order of {worst}", "Next step": step},
        found.warnings,
        {"n_residuals": len(found.ordered), "worst_covariate": worst},
    )


def search_report(results: pd.DataFrame, best: int, winner: Report | None) -> Report:
    """Describe a gated search from its `cv_results_` and its winner's own report."""
    scores = [name for name in results if name.startswith("mean_test_")]
    table = results[["params", "pvalue", "passed", *scores, "reason"]].copy()
    table["params"] = [spelled(params) for params in table["params"]]
    passed = bool(results["passed"].iloc[best])
    counted = f"{results['passed'].sum()} of {len(results)} candidates passed"
    facts = {"Winner" if passed else "Fallback": table["params"].iloc[best]}
    if winner is not None:
        facts |= {"Diagnosis": winner.headline, **winner.facts}
    return Report(
        passed,
        f"{'Passed' if passed else 'Rejected'}: {counted}.",
        facts,
        table.rename(columns=dict.fromkeys(scores, "score")),
        winner.advice if winner else {},
        winner.warnings if winner else (),
    )


def spelled(params: dict[str, Any]) -> str:
    """Write a candidate's parameters on one line."""
    text = ", ".join(f"{name}={value!r}" for name, value in params.items())
    return " ".join(text.split()) or "defaults"
