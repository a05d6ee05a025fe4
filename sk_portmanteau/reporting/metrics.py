"""A JSON report as flat metrics, for an experiment tracker such as MLflow."""

import re
from collections.abc import Iterator
from typing import Any

#: These numbers were set, or label something, and were not measured.
_NOT_MEASURED = {
    *("schema_version", "seed", "p_threshold", "tolerance", "horizon", "period", "sp", "model_df"),
    *("start", "end", "alarm_time", "best_index", "worst_covariate", "leader"),
    *("model", "baseline", "level", "nominal"),
}
#: MLflow takes keys of up to 250 characters.
_LONGEST_NAME = 200


def metrics_of(report: dict[str, Any]) -> dict[str, float]:
    """Return the report's numbers that exist. A model's are under its name."""
    metrics = dict(_numbers(report))
    if report.get("by_series") and "by_model" not in report:
        verdicts = [row["passed"] for row in report["by_series"]]
        metrics |= {"n_series": len(verdicts), "n_series_not_passed": verdicts.count(False)}
    prefixes: dict[Any, str] = {}
    weights = {row["model"]: row["weight"] for row in report.get("weights", ())}
    for row in report.get("by_model", ()):
        prefix = re.sub(r"[^\w-]+", "_", str(row["model"]))[:_LONGEST_NAME]
        while not prefix or prefix in prefixes.values():
            prefix += "_"
        prefixes[row["model"]] = prefix
        metrics |= _numbers(row | {"weight": weights.get(row["model"])}, f"{prefix}.")
    for row in report.get("by_interval", ()):
        level = "" if row["level"] is None else f"_{row['level']:g}"
        metrics |= _numbers(row, f"{prefixes[row['model']]}.interval{level}.")
    if report.get("test"):  # that of a search's winner
        metrics |= {f"test.{name}": value for name, value in metrics_of(report["test"]).items()}
    return {name: float(value) for name, value in metrics.items()}


def _numbers(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in fields.items():
        if isinstance(value, int | float) and name not in _NOT_MEASURED:
            yield prefix + name, value
