"""Cross-validation of one candidate, by sktime's `evaluate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster

from ..._exceptions import UntestableError
from ..._warnings import OnceEach, recorded_warnings

_PROBE_POINTS = 30


class TooShortError(UntestableError):
    """The splitter cannot make its folds from a series."""


@dataclass(frozen=True)
class Scores:
    """Means over the folds."""

    score: float = np.nan
    fit_time: float = np.nan
    pred_time: float = np.nan


@dataclass(frozen=True)
class Folds:
    """The checked options of cross-validation. ``cv`` is None if there is to be none."""

    cv: Any
    metric: Any
    strategy: str
    error_score: float | str

    @property
    def sign(self) -> int:
        """The factor that makes lower scores better."""
        return 1 if self.metric.get_tag("lower_is_better") else -1

    def count(self, y: Any) -> int:
        """Return the number of folds; 0 if the series is too short for any."""
        try:
            return 0 if self.cv is None else self.cv.get_n_splits(y)
        except (IndexError, ValueError):
            return 0

    def check_length(self, y: Any) -> None:
        """Raise `TooShortError` unless there are folds, each with data to train on."""
        try:
            lengths = [len(train) for train, _ in self.cv.split(y)]
        except (IndexError, ValueError) as error:
            raise TooShortError(f"cv cannot split the series: {error}") from error
        if not lengths or not min(lengths):
            raise TooShortError(f"cv cannot split the series: {len(y)} points are too few")

    def check_metric(self) -> None:
        """Score harmless numbers, so that a broken metric raises its own error.

        This is for after a fold has failed, to tell whether the candidate is to blame.
        """
        if self.metric.get_tag("scitype:y_pred", "pred", raise_error=False) != "pred":
            return
        values = pd.Series(np.arange(1.0, 2 * _PROBE_POINTS + 1))
        past, future = values[:_PROBE_POINTS], values[_PROBE_POINTS:]
        self.metric(future, future + 1, y_train=past)

    def score(self, forecaster: BaseForecaster, y: Any, X: Any) -> Scores:
        """Score on every fold. A failed one raises, unless ``error_score`` can stand in."""
        try:
            table = self._evaluate(forecaster, y, X, "raise")
        except Exception:
            if isinstance(self.error_score, str) or not np.isfinite(self.error_score):
                raise
            self.check_metric()
            table = self._evaluate_with_stand_ins(forecaster, y, X)
        scores = table.filter(regex="^test_").iloc[:, 0].to_numpy(float)
        if not np.isfinite(scores).all():
            raise ValueError("a fold's score is not finite")
        pred_times = table.filter(regex="^pred.*_time$").iloc[:, 0]
        return Scores(scores.mean(), table["fit_time"].mean(), pred_times.mean())

    def _evaluate_with_stand_ins(self, forecaster: BaseForecaster, y: Any, X: Any) -> pd.DataFrame:
        from sktime.exceptions import FitFailedWarning

        with recorded_warnings() as caught:  # the metrics remark on the nullable index
            table = self._evaluate(forecaster, _nullable(y), _nullable(X), self.error_score)
        OnceEach()(warning for warning in caught if warning.category is FitFailedWarning)
        return table

    def _evaluate(
        self, forecaster: BaseForecaster, y: Any, X: Any, error_score: float | str
    ) -> pd.DataFrame:
        from sktime.forecasting.model_evaluation import evaluate

        options = {"strategy": self.strategy, "scoring": self.metric, "error_score": error_score}
        return evaluate(forecaster, self.cv, y, X=X, **options)


def _nullable(data: Any) -> Any:
    """Let an integer index hold NA, which sktime 1.3 records as the cutoff of a failed fold."""
    if data is None or data.index.dtype.kind not in "iu":
        return data
    return data.set_axis(data.index.astype("Int64"))
