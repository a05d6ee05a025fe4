"""One description of a result, from which its text, HTML and JSON are all made."""

from dataclasses import asdict, dataclass, field, replace
from functools import singledispatch
from typing import Any

import pandas as pd

from ..inference.diagnosis import (
    CrossDiagnosis,
    Diagnosis,
    NeighbourDiagnosis,
    Outcome,
    PanelDiagnosis,
)
from ..models.base import complete_rows
from . import verdict
from .advice import BIAS_STEP, blamed_lags, next_step
from .shape import bias_of, tails_text, variance_text

ROWS_SHOWN = 20
ASIDE = "(not part of the verdict)"


@dataclass(frozen=True)
class Report:
    """``lead`` follows the headline, ``facts`` go above the table and ``advice`` below it.

    ``tables`` are further tables, by title. ``details`` go only to JSON.
    """

    passed: bool
    headline: str
    facts: dict[str, str]
    table: pd.DataFrame
    advice: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    lead: dict[str, str] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def results_table(outcome: Outcome) -> pd.DataFrame:
    """Return a row for each statistic and lag; for a panel, indexed by series."""
    if not isinstance(outcome, PanelDiagnosis):
        return pd.DataFrame(outcome.table)
    counts = [len(diagnosis.table["value"]) for diagnosis in outcome.tested]
    return pd.DataFrame(outcome.table, index=outcome.keys[~outcome.untested].repeat(counts))


def series_table(panel: PanelDiagnosis) -> pd.DataFrame:
    """Return a row for each series of a panel."""
    rejected = panel.rejected_series
    diagnoses = panel.diagnoses
    reasons = panel.obstacles | {i: verdict.reason(diagnoses[i]) for i in diagnoses if rejected[i]}
    columns = {
        "pvalue": panel.pvalues,
        "qvalue": panel.qvalues,
        "passed": ~rejected & ~panel.untested,
        "reason": [reasons.get(i, "") for i in range(len(rejected))],
        "removable_share": panel.removable_shares,
    }
    return pd.DataFrame(columns, index=panel.keys)


def report(outcome: Outcome) -> Report:
    """Describe the outcome of a test."""
    described = describe(outcome)
    if not outcome.notes:
        return described
    return replace(described, facts={**described.facts, "Assumed": " ".join(outcome.notes)})


@singledispatch
def describe(outcome: Outcome) -> Report:
    """Describe one kind of outcome, without its notes."""
    raise TypeError(f"no report for {type(outcome).__name__}")


@describe.register
def _series(diagnosis: Diagnosis) -> Report:
    bias = bias_of(diagnosis)
    facts = {
        "Residuals": diagnosis.source,
        "Covers": _coverage(diagnosis),
        "Null": diagnosis.null_text,
    }
    if lags := blamed_lags(diagnosis):
        facts["To blame"] = verdict.listed(lags)
    bias_label = "Bias" if diagnosis.bias_tested else f"Bias {ASIDE}"
    asides = {bias_label: bias.text}
    if not diagnosis.transform:
        asides[f"Variance {ASIDE}"] = variance_text(diagnosis)
    asides[f"Tails {ASIDE}"] = tails_text(diagnosis)
    details = _series_details(diagnosis)
    details["residual_mean"] = bias.mean
    details["bias_standard_errors"] = bias.distance
    return Report(
        passed=diagnosis.passed,
        headline=verdict.headline(diagnosis, bias),
        lead={
            "How much": verdict.how_much(diagnosis, bias),
            "What to try": verdict.what_to_try(diagnosis, bias),
        },
        facts=facts,
        table=_rows_shown(diagnosis),
        advice=asides,
        warnings=diagnosis.warnings,
        details=details,
    )


def _rows_shown(diagnosis: Diagnosis) -> pd.DataFrame:
    """Errors further ahead have rows for each interleaved series: show the strongest of each."""
    table = results_table(diagnosis)
    if diagnosis.horizon == 1:
        return table
    return table.sort_values("pvalue").drop_duplicates(["statistic", "lag"]).sort_index()


def _coverage(diagnosis: Diagnosis) -> str:
    n = int(complete_rows(diagnosis.residuals).sum())
    text = f"{n:,} points from {diagnosis.index[0]} to {diagnosis.index[-1]}"
    if n < len(diagnosis.residuals):
        text += f", with {len(diagnosis.residuals) - n:,} missing"
    seasons = ", ".join(map(str, (diagnosis.sp, *diagnosis.other_seasons)))
    return f"{text}; model_df = {diagnosis.model_df}, sp = {seasons}"


def _series_details(diagnosis: Diagnosis) -> dict[str, Any]:
    n = int(complete_rows(diagnosis.residuals).sum())
    point = diagnosis.decisive_point
    return {
        "n_residuals": n,
        "n_missing": len(diagnosis.residuals) - n,
        "start": diagnosis.index[0],
        "end": diagnosis.index[-1],
        "columns": diagnosis.columns,
        "model_df": diagnosis.model_df,
        "sp": diagnosis.sp,
        "other_seasons": diagnosis.other_seasons,
        "horizon": diagnosis.horizon,
        "removable_share": diagnosis.removable_share,
        "tolerance": diagnosis.tolerance,
        "blamed_lags": blamed_lags(diagnosis),
        "next_step": next_step(diagnosis),
        "decisive_point": point and asdict(point),
    }


@describe.register
def _panel(panel: PanelDiagnosis) -> Report:
    table = series_table(panel)
    table.insert(0, "series", pd.Series(panel.keys.to_list(), index=table.index, dtype=object))
    ranked = table.assign(smaller=-table["removable_share"]).reset_index(drop=True)
    order = ranked.sort_values(["passed", "qvalue", "pvalue", "smaller"], kind="stable").index
    counted = f"{len(table):,}, with false discoveries controlled by Benjamini-Hochberg"
    if len(table) > ROWS_SHOWN:
        counted += f"; the worst {ROWS_SHOWN} are shown"
    word = "Passed" if panel.passed else "Not passed"
    if panel.rejected:
        word = "Rejected"
    biases = {position: bias_of(diagnosis) for position, diagnosis in panel.diagnoses.items()}
    farthest = max(biases, key=lambda position: biases[position].cautious_distance)
    bias_text = f"for {table['series'].iloc[farthest]!r}, {biases[farthest].text}"
    lead = _panel_lead(panel, next(i for i in order if i in biases))
    if n_biased := sum(bias.is_clear(among=len(biases)) for bias in biases.values()):
        lead["How much"] += f" The errors of {n_biased} series are biased: {bias_text}."
        if not panel.rejected:
            lead["What to try"] = BIAS_STEP
    bias_label = "Bias" if panel.tested[0].bias_tested else f"Bias {ASIDE}"
    return Report(
        passed=panel.passed,
        headline=f"{word}: {verdict.reason(panel)} (smallest q = {panel.pvalue:.3g}, "
        f"threshold {panel.threshold:g}).",
        lead=lead,
        facts={"Residuals": panel.source, "Null": panel.null_text, "Series": counted},
        table=table.iloc[order[:ROWS_SHOWN]],
        advice={bias_label: f"largest {bias_text}"},
        warnings=panel.warnings,
        details={"tolerance": panel.tolerance, "by_series": table.to_dict("records")},
    )


def _panel_lead(panel: PanelDiagnosis, worst: int) -> dict[str, str]:
    diagnosis = panel.diagnoses[worst]
    key = panel.keys.to_list()[worst]
    how_much = f"at worst, for {key!r}, {verdict.predicted_share(diagnosis)}."
    if panel.rejected:
        return {"How much": how_much, "What to try": f"For {key!r}: {next_step(diagnosis)}"}
    if not panel.significant:
        how_much = "no series stands out from chance."
    if panel.untested.any():
        return {"How much": how_much, "What to try": "Mend or drop the untested series below."}
    return {"How much": how_much, "What to try": "Nothing; judge the models by their accuracy."}


def _headline(outcome: Outcome, passed: str, rejected: str) -> str:
    text = f"Passed: {passed}" if outcome.passed else f"Rejected: {rejected}"
    return f"{text} {verdict.against_threshold(outcome)}"


@describe.register
def _two_series(pair: CrossDiagnosis) -> Report:
    lag = int(pair.lags[pair.peak])
    leader, follower = pair.names if lag >= 0 else pair.names[::-1]
    if lag:
        relation = f"{leader} leads {follower} at lag {abs(lag)}"
        step = f"Add {leader} at lag {abs(lag)} as a regressor of {follower}."
    else:
        relation = f"{leader} and {follower} move together at lag 0; neither leads"
        step = "Add one as a regressor of the other, if it is known in time to forecast."
    lead = {"Strongest": f"{relation} (r = {pair.correlations[pair.peak]:.2f})"}
    if pair.passed:
        lead["Strongest"] += ", within chance"
    else:
        lead["What to try"] = step
    return Report(
        passed=pair.passed,
        headline=_headline(pair, "no cross-correlation was found", "the series are correlated"),
        lead=lead,
        facts={
            "Residuals": pair.source,
            "Covers": f"{len(pair.index):,} points from {pair.index[0]} to {pair.index[-1]}",
            "Null": pair.null_text,
        },
        table=results_table(pair),
        warnings=pair.warnings,
        details={"names": pair.names, "leader": leader if lag else None, "lead_lag": abs(lag)},
    )


@describe.register
def _neighbours(diagnosis: NeighbourDiagnosis) -> Report:
    worst = diagnosis.worst
    lead = {}
    if diagnosis.rejected:
        lead["To blame"] = f"the order of {worst}"
        lead["What to try"] = (
            f"Add a curve in {worst} or a variable that moves with it, or model the correlation "
            "along it with HiddenCorrelationRegressor."
        )
    return Report(
        passed=diagnosis.passed,
        headline=_headline(
            diagnosis, "no hidden correlation was found", "neighbouring residuals correlate"
        ),
        lead=lead,
        facts={"Residuals": diagnosis.source, "Null": diagnosis.null_text},
        table=results_table(diagnosis),
        warnings=diagnosis.warnings,
        details={"n_residuals": len(diagnosis.ordered), "worst_covariate": worst},
    )
