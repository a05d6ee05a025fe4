"""What the three tests share: their fitted attributes, `score` and the reports."""

import os
import warnings
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sktime.param_est.base import BaseParamFitter

from .._exceptions import DiagnosticWarning, InadequateModelError
from ..adapters.dispatch import kind_of
from ..inference.diagnosis import Outcome
from ..inputs.observations import extended_table
from ..inputs.tables import Roles
from .base import Composes, SktimeMixin, refuse_keywords

if TYPE_CHECKING:
    from ..reporting.report import Report


class Validator(Composes, SktimeMixin, BaseParamFitter):
    """A test. A subclass gives `_diagnose`, which must not change ``self``."""

    _tags = {  # noqa: RUF012
        "authors": "sk_portmanteau developers",
        "maintainers": "sk_portmanteau developers",
        "capability:missing_values": True,
        "capability:multivariate": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }

    #: The arguments of a usual call to `fit`.
    _usage = "X, y"

    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> Outcome:
        raise NotImplementedError

    def _roles(self) -> Roles:
        """Return the columns of a table that the parameters name."""
        return Roles()

    def _attributes(self, diagnosis: Any) -> dict[str, Any]:
        """Return the fitted attributes beyond the shared ones."""
        return {}

    def _data_first(self, X: Any, y: Any) -> tuple[Any, Any]:
        """Let a test of one input take it as ``y``, as a forecaster does."""
        if X is None and not self.get_tag("capability:pairwise", False, raise_error=False):
            return y, None
        return X, y

    def fit(
        self, X: Any = None, y: Any = None, *, model: Any = None, exog: Any = None, **others: Any
    ) -> Self:
        """Run the test. If it raises, the estimator stays as it was.

        Parameters
        ----------
        X : array-like or fitted results
            What to test; the class says which kinds it takes.
        y : array-like, optional
            The second series or the covariates, for the tests that have them. The others take
            ``fit(y=y)`` for ``fit(y)``.
        model : fitted model, optional
            The model that was fitted to ``X``. It is never changed.
        exog : array-like, optional
            The regressors that ``model`` was fitted with.

        Returns
        -------
        self
        """
        refuse_keywords(self, "fit", others, self._usage)
        X, y = self._data_first(X, y)
        if X is None and model is None:
            raise TypeError(f"there is nothing to test; call fit({self._usage})")
        outcome = self._diagnose(X, y, model, exog)
        self._adopt(outcome)._remember(X, y, model, exog)
        announce(outcome)
        return self

    def _remember(self, X: Any, y: Any, model: Any, exog: Any) -> None:
        """Keep what `update` and `score` need of the arguments of `fit`."""
        if model is None and kind_of(X) is None:
            self._X = X
            self._y = y

    def _adopt(self, outcome: Outcome) -> Self:
        from ..reporting.report import results_table

        self.reset()
        self._outcome = outcome
        self.pvalue_ = outcome.pvalue
        self.passed_ = outcome.passed
        self.results_ = results_table(outcome)
        strongest = np.nanargmin(outcome.table["pvalue"])
        self.test_statistic_ = float(outcome.table["value"][strongest])
        self.null_distribution_ = outcome.null
        self.n_failed_ = outcome.n_failed
        for name, value in self._attributes(outcome).items():
            setattr(self, name, value)
        self._is_fitted = True
        return self

    def update(self, X: Any, y: Any = None) -> Self:
        """Append observations to the series given to `fit`, and test them all again."""
        self.check_is_fitted()
        if self._X is None:
            raise ValueError(
                "this test was fitted to a model; update the model and call fit again, or use "
                "DiagnosedForecaster"
            )
        roles = self._roles()
        return self.fit(extended_table(self._X, X, roles), extended_table(self._y, y, roles))

    def score(
        self, X: Any = None, y: Any = None, *, model: Any = None, exog: Any = None, **others: Any
    ) -> float:
        """Return the overall p-value; higher is better.

        With no arguments it is the fitted one. With `fit`'s arguments they are tested and the
        estimator stays as it was. A `PortmanteauTest` that was fitted with a model takes the
        points that follow the training series, and tests the model's one-step errors on them.
        """
        refuse_keywords(self, "score", others, self._usage)
        X, y = self._data_first(X, y)
        if X is None:
            if not (y is None and model is None and exog is None):
                raise ValueError("score needs the series too: call score(y, model=...)")
            return self._found().pvalue
        outcome = self._score(X, y, model, exog)
        announce(outcome)
        return outcome.pvalue

    def _score(self, X: Any, y: Any, model: Any, exog: Any) -> Outcome:
        return self._diagnose(X, y, model, exog)

    def _found(self) -> Outcome:
        self.check_is_fitted()
        return self._outcome

    def _report(self) -> "Report":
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


def announce(outcome: Outcome) -> None:
    """Raise here the warnings that may have come back from a worker."""
    for text in outcome.warnings:
        warnings.warn(text, DiagnosticWarning, stacklevel=3)
