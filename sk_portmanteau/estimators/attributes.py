"""The fitted attributes of a portmanteau test, as pandas objects."""

from typing import Any

import numpy as np
import pandas as pd

from ..inference.diagnosis import Diagnosis, PanelDiagnosis
from ..inputs.observations import to_pandas
from ..reporting.report import series_table


def portmanteau_attributes(diagnosis: Diagnosis | PanelDiagnosis) -> dict[str, Any]:
    """Return the attributes beyond those that every test has."""
    if isinstance(diagnosis, Diagnosis):
        return {
            "residuals_": to_pandas(diagnosis.residuals, diagnosis.index, diagnosis.columns),
            "model_df_": diagnosis.model_df,
            "removable_share_": diagnosis.removable_share,
        }
    tested_keys = diagnosis.keys[~diagnosis.untested]
    shares = pd.Series(diagnosis.removable_shares, diagnosis.keys, name="removable_share")
    return {
        "residuals_": _stacked_residuals(diagnosis.tested, tested_keys),
        "model_df_": pd.Series([series.model_df for series in diagnosis.tested], tested_keys),
        "removable_share_": shares,
        "by_series_": series_table(diagnosis),
    }


def _stacked_residuals(tested: list[Diagnosis], keys: pd.Index) -> Any:
    outer = keys.repeat([len(series.index) for series in tested])
    times = tested[0].index.append([series.index for series in tested[1:]])
    levels = [outer.get_level_values(level) for level in range(keys.nlevels)]
    index = pd.MultiIndex.from_arrays([*levels, times])
    values = np.concatenate([series.residuals for series in tested])
    return to_pandas(values, index, tested[0].columns)
