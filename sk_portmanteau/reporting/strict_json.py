"""A report as a dictionary of plain JSON values."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._version import __version__
from ..inference.diagnosis import Outcome, PanelDiagnosis
from .report import report, results_table

SCHEMA_VERSION = 1


def plain(value: Any) -> Any:
    """Convert to JSON's types: what is not finite becomes None, and what is unknown, text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or isinstance(value, bool | int):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return getattr(value, "__name__", str(value))


def document(estimator: Any, **fields: Any) -> dict[str, Any]:
    """Put the fields under the header that every report has."""
    header = {"schema_version": SCHEMA_VERSION, "package_version": __version__}
    settings = estimator.get_params(deep=False)
    return plain({**header, "estimator": type(estimator).__name__, **fields, "settings": settings})


def outcome_fields(outcome: Outcome) -> dict[str, Any]:
    """Return what a test's report holds."""
    described = report(outcome)
    table = results_table(outcome)
    rows = table.to_dict("records")
    if isinstance(outcome, PanelDiagnosis):
        rows = [{"series": key, **row} for key, row in zip(table.index, rows, strict=True)]
    return {
        "passed": outcome.passed,
        "pvalue": outcome.pvalue,
        "p_threshold": outcome.threshold,
        "verdict": described.headline,
        "residuals": outcome.source,
        "null": outcome.null_text,
        "n_failed": outcome.n_failed,
        **described.details,
        "results": rows,
        "warnings": outcome.warnings,
        "notes": outcome.notes,
        "seed": outcome.seed,
    }
