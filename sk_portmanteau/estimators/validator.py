"""What the three tests share: their fitted attributes, `score` and the reports."""

import os
import warnings
from typing import Any, Self

import numpy as np
from sktime.param_est.base import BaseParamFitter

from .._exceptions import DiagnosticWarning, InadequateModelError
from ..inference.diagnosis import Outcome
from .base import SktimeMixin


class Validator(SktimeMixin, BaseParamFitter):
    """A test. A subclass gives `_diagnose`, which must not change ``self``."""

    _tags = {  # noqa: RUF012
        "authors": "sk_portmanteau developers",
        "maintainers": "sk_portmanteau developers",
        "capability:missing_values": True,
        "capability:multivariate": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> Outcome:
        raise NotImplementedError

    def _attributes(self, found: Any) -> dict[str, Any]:
        """Return the fitted attributes beyond the shared ones."""
        return {}

    def fit(self, X: Any, y: Any = None, *, model: Any = None, exog: Any = None) -> Self:
        """Run the test. If it raises, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or fitted results
            What to test; the class says which kinds it takes.
        y : array-like, optional
            The second series or the covariates, for the tests that have them.
        model : fitted model, optional
            The model that was fitted to ``X``. It is never changed.
        exog : array-like, optional
            The regressors that ``model`` was fitted with.

        Returns
        -------
        self
        """
        found = self._diagnose(X, y, model, exog)
        self._adopt(found)
        if model is None and hasattr(X, "__len__"):
            self._X, self._y = X, y
        announce(found)
        return self

    def _adopt(self, found: Outcome) -> Self:
        from ..reporting.report import results_table

        self.reset()
        self._outcome = found
        self.pvalue_, self.passed_ = found.pvalue, found.passed
        self.results_ = results_table(found)
        self.test_statistic_ = float(found.table["value"][np.nanargmin(found.table["pvalue"])])
        self.null_distribution_, self.n_failed_ = found.null, found.n_failed
        for name, value in self._attributes(found).items():
            setattr(self, name, value)
        self._is_fitted = True
        return self

    def update(self, X: Any, y: Any = None) -> Self:
        """Append observations to the series given to `fit`, and test them all again."""
        from ..inputs.observations import extended

        self.check_is_fitted()
        if self._X is None:
            raise ValueError(
                "this test was fitted to a model; update the model and call fit again, or use "
                "DiagnosedForecaster"
            )
        return self.fit(extended(self._X, X), extended(self._y, y))

    def score(self, X: Any = None, y: Any = None, *, model: Any = None, exog: Any = None) -> float:
        """Return the overall p-value; higher is better.

        With no arguments it is the fitted one. With `fit`'s arguments they are tested and the
        estimator stays as it was.
        """
        if X is None:
            if not (y is None and model is None and exog is None):
                raise ValueError("score needs the series too: call score(y, model=...)")
            return self._found().pvalue
        found = self._diagnose(X, y, model, exog)
        announce(found)
        return found.pvalue

    def _found(self) -> Outcome:
        self.check_is_fitted()
        return self._outcome

    def _report(self) -> Any:
        from ..reporting.report import report

        return report(self._found())

    def summary(self) -> str:
        """Return the verdict, what was tested, the table and, on rejection, a next step."""
        from ..reporting.summary import summary

        return summary(self._report())

    def to_dict(self) -> dict[str, Any]:
        """Return the report as strict JSON values, with a ``schema_version``."""
        from ..reporting.strict_json import document, outcome_fields

        fields = outcome_fields(self._found())
        return document(self, **fields)

    def plot(self) -> Any:
        """Return a matplotlib figure of the diagnosis, without showing it."""
        from ..reporting.plots import draw, new_figure

        return draw(self._found(), new_figure())

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return one self-contained HTML page; with ``path``, also write it there atomically."""
        from ..reporting.html import page
        from ..reporting.plots import draw, new_figure

        return page(self._report(), draw(self._found(), new_figure(managed=False)), path)

    def raise_if_failed(self) -> Self:
        """Raise `InadequateModelError`, with the summary as its message, unless the test passed."""
        if not self._found().passed:
            raise InadequateModelError(str(self.summary()))
        return self


def announce(found: Outcome) -> None:
    """Raise here the warnings that may have come back from a worker."""
    for text in found.warnings:
        warnings.warn(text, DiagnosticWarning, stacklevel=3)
