"""A fitted ``StatsForecast``, which holds a fitted model for each series of a panel."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core.exceptions import UntestableError
from ..._core.types import Array
from ..._core.workers import Workers
from ...inputs.frames import as_pandas
from ...inputs.keys import key_text
from ...inputs.observations import Observations
from ...inputs.roles import Roles
from ...models.base import AdaptedModel, Member
from ..common import same_values
from .entry import from_results_of
from .results import find_adapter, has_no_adapter


def check_has_one_model(sf: Any) -> None:
    """Refuse an object that keeps no fitted models, or several for each series."""
    if not hasattr(sf, "fitted_"):
        raise ValueError(
            "this StatsForecast keeps no fitted models, as after forecast(); call sf.fit(table)"
        )
    if sf.fitted_.shape[1] > 1:
        raise ValueError(
            f"this StatsForecast has {sf.fitted_.shape[1]} models, and the test takes one. To "
            "compare them, call BacktestValidator().fit(sf.cross_validation(df=table, h=7, "
            "step_size=7, n_windows=10))"
        )


def roles_of(sf: Any, y: Any, named: Roles) -> Roles:
    """Complete the named columns with those that the object was fitted on."""
    check_has_one_model(sf)
    frame = pd.DataFrame(as_pandas(y, "y"))
    own = sf.time_col, sf.id_col, sf.target_col
    time, group, values = ((name,) if name in frame else None for name in own)
    return Roles(named.time or time, named.group or group, named.values or values)


def members(sf: Any, series: dict[Any, Observations], *, library: bool) -> list[Member]:
    """Return a member for each series. Each takes its own model alone to a worker."""
    positions = {key_text(key): i for i, key in enumerate(sf.uids.to_list())}

    def member(key: Any, data: Observations) -> Member:
        position = positions.get(key_text(key))
        if position is None:
            return partial(_adapt, None, np.empty((0, 1)), data, library=library)
        training = np.asarray(sf.ga[position], float)
        return partial(_adapt, sf.fitted_[position, 0], training, data, library=library)

    return [member(key, data) for key, data in series.items()]


def absent_series(sf: Any, keys: pd.Index) -> tuple[str, ...]:
    """Warn of fitted series that the table lacks."""
    given = set(map(key_text, keys))
    absent = [key for key in sf.uids.to_list() if key_text(key) not in given]
    if not absent:
        return ()
    return (f"{len(absent):,} fitted series are not in the table, first {absent[0]!r}.",)


def _adapt(model: Any, training: Array, data: Observations, *, library: bool) -> AdaptedModel:
    """``training`` has the target, and then the regressors."""
    if model is None:
        raise UntestableError("the StatsForecast was not fitted to this series")
    if not same_values(data.values, training[:, :1]):
        raise UntestableError(
            "these are not the values that the StatsForecast holds. Its forecast and "
            "cross_validation replace those that it was fitted to, so after them call sf.fit again"
        )
    is_rolled = find_adapter(model) is has_no_adapter
    exog = training[:, 1:] if is_rolled and model.uses_exog and training.shape[1] > 1 else None
    return from_results_of(model, data.values, data.index, exog, Workers(), library=library)
