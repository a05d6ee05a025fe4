"""The portmanteau test that users construct."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import names
from .._core.exceptions import UntestableError
from .._core.pickles import public
from .._core.workers import Workers, workers_of
from ..adapters.common import naming_moved_attributes
from ..adapters.dispatch import (
    Arguments,
    adapt_model,
    adapt_series,
    arguments,
    arrange_for,
    kind_of,
    panel_members,
    regressors_for,
)
from ..adapters.held_out import Continuation, Relation, Training
from ..adapters.known import members_with_known, own_regressors, with_known
from ..adapters.options import options_of
from ..inputs.not_errors import not_errors
from ..inputs.observations import Observations, to_pandas
from ..inputs.roles import Roles
from ..models.base import AdaptedModel, Member
from .diagnose import diagnose
from .panel import diagnose_panel
from .results import Diagnosis, PanelResult, SeriesResult
from .settings import Settings, checked_settings
from .validator import Validator, unused_arguments, unused_parameters

_OTHER_SERIES = (
    "This series was tested as it is, without the fitted model, because it is not the training "
    "series and its times do not follow those of the training series. Give held-out points their "
    "times, or pass model= to test another fit."
)
_MODEL_NOT_KEPT = (
    "The model was not saved with this test, so the series was tested as it is. Pass model=, or "
    "fit the test again."
)


@public
class PortmanteauTest(Validator):
    """Test whether a series, or the residuals of a fitted model, are uncorrelated.

    ``fit(series)`` asks whether the series is white noise. ``fit(results)`` takes fitted
    statsmodels, arch or pmdarima results. ``fit(y, model=..., exog=X)`` takes a fitted sktime
    forecaster, a scikit-learn regressor or a `CustomModel`. A panel gets a test for each series,
    and its model may be a ``StatsForecast``.

    After a fit with a model, ``score(y_test)`` tests that model's one-step errors on the points
    that follow. ``forecaster * test`` is a `DiagnosedForecaster`.

    Most uses need only the six parameters that are listed first. The others fall into five groups:

    - What is tested: ``horizon``, ``bias``, ``predictors``, ``residual_transform``, ``trim`` and
      ``model_df``.
    - The simulation: ``n_replicates``, ``random_state``, ``innovations`` and ``refit``.
    - The wild test: ``kernel``, ``bandwidth`` and ``multiplier``.
    - The columns of a table: ``time``, ``group`` and ``column``.
    - Parallel work: ``n_jobs``, ``backend``, ``backend_params`` and ``progress``.

    Parameters
    ----------
    statistic : str, callable or list of them, default="auto"
        How the autocorrelations are summed up. ``auto`` tries several statistics and lags, and
        gives one p-value for all. The others are ``gvtest``, ``ljung_box``, ``box_pierce``,
        ``hosking``, ``li_mcleod``, ``monti``, ``weighted_ljung_box``, ``weighted_monti``,
        ``pena_rodriguez``, ``pena_rodriguez_log``, ``seasonal`` and ``li_mak``; case and
        separators do not matter. A callable takes ``(residuals, lag)`` or ``(residuals)``, and
        returns a number that is large for an inadequate model.
    method : {"mc", "wild_mc", "asymptotic", "imhof", "weak_arma"}, default="mc"
        How the p-value is computed. The first two simulate the model and refit it, and the others
        use an asymptotic distribution.
    lags : int or list of int, optional
        An int tests lags 1 to that jointly, and a list gives a row of ``results_`` for each. The
        default is 10, or two seasons, but at most a fifth of the series and at least
        ``model_df + 3``.
    sp : int or list of int, optional
        The seasonal period, or several such as ``[24, 168]``. By default it is read from the model
        or the time index. Hourly and finer data get the week too, given three weeks of them.
    tolerance : float, default=0.0
        Reject only if ``removable_share_`` also exceeds this. ``pvalue_`` is unchanged.
    p_threshold : float, default=0.05
        The model is rejected when ``pvalue_ <= p_threshold``.

    Other Parameters
    ----------------
    horizon : int, default=1
        The values are errors of forecasts this many steps ahead, one for each origin.
    bias : bool, default=False
        Also test that the errors' mean is zero, as part of the one p-value.
    predictors : list of str, optional
        Also test, as part of the one p-value, whether the errors' mean depends on the
        ``"calendar"``, on a ``"shift"`` at some date, on the ``"forecast"`` itself, or on the
        ``"exog"`` passed to `fit`, which the model need not have used.
    residual_transform : {"squared", "absolute"}, optional
        Test for volatility clustering instead.
    trim : float or (float, float), default=0.0
        The share of each tail, or of the lower and the upper one, that is set to zero.
    model_df : int, optional
        The number of fitted dynamic parameters. By default it is read from the model.
    n_replicates : int, default=999
        The number of simulated series, at most a million.
    random_state : int, generator or None, default=0
        The seed. Results do not depend on the workers.
    innovations : str, default="auto"
        The random shocks of the simulated series: ``signflip``, ``bootstrap``, ``permutation``,
        ``gaussian``, ``t``, ``stable`` or ``garch``. ``auto`` gives the residuals random signs, and
        resamples them where signs make no difference, as for squares.
    refit : {"auto", "library"}, default="auto"
        ``library`` refits each simulated series with the model's own library, which is slower.
    kernel : {"parzen", "bartlett", "quadratic_spectral", "daniell"}, default="parzen"
        The lag window by which ``wild_mc`` weighs the autocorrelations.
    bandwidth : float, optional
        The kernel's bandwidth, above 1. By default the largest lag, and at least eight seasons.
    multiplier : {"expected", "random"}, default="expected"
        Taper the autocorrelations by the kernel, or multiply the residuals by one random draw,
        which has far less power and a verdict that depends on the seed.
    time : str or list of str, optional
        The column of a table that holds the time, or several such as ``["year", "month"]``. By
        default the index, else ``ds`` or the one column of dates.
    group : str or list of str, optional
        The columns that name the series of a long table, which make it a panel. By default
        ``unique_id``, else the one column of text if times repeat.
    column : str or list of str, optional
        The column to test, or several to test jointly. By default all the others.
    n_jobs : int, optional
        The number of joblib workers.
    backend : str, optional
        One of sktime's parallel backends, such as ``loky`` or ``dask``.
    backend_params : dict, optional
        Its options, as in sktime; without a backend, loky's.
    progress : bool or "auto", default="auto"
        ``auto`` shows a bar after two seconds on a terminal or in a notebook.

    Attributes
    ----------
    pvalue_ : float
        One p-value for all rows; for a panel, the smallest q-value.
    passed_ : bool
        Whether ``pvalue_ > p_threshold``, or what was found is within ``tolerance``. For a
        panel, every series must also have been testable.
    removable_share_ : float
        The share of the error variance that the errors' own past predicts, from 0 to 1; for a
        panel, a Series. With ``bias=True`` the squared mean counts as variance that it predicts.
    results_ : DataFrame
        ``statistic``, ``lag``, ``value``, ``df``, ``pvalue`` and ``pvalue_se`` of each row.
    test_statistic_ : float
        The value of the row with the smallest p-value.
    residuals_ : Series or DataFrame
        The residuals after start-up, before any trimming or transform.
    model_df_ : int
        The value used; for a panel, a Series of them.
    null_distribution_ : ndarray or None
        Replicates by rows; None without simulation, and for a panel.
    n_failed_ : int
        Replicates whose refit failed.
    by_series_ : DataFrame
        For a panel only: ``pvalue``, ``qvalue``, ``passed`` and ``reason`` of each series.

    Examples
    --------
    >>> import numpy as np
    >>> from statsmodels.tsa.ar_model import AutoReg
    >>> from sk_portmanteau import PortmanteauTest
    >>> from sk_portmanteau.simulation import simulate_varima
    >>> y = simulate_varima(200, ar=[0.6], random_state=0)
    >>> PortmanteauTest().fit(y).passed_
    False
    >>> PortmanteauTest().fit(AutoReg(y, 1).fit()).passed_
    True
    """

    _tags = {"scitype:X": ["Series", "Panel", "Hierarchical"]}  # noqa: RUF012
    _usage = "y, model=fitted_forecaster, exog=X"

    def __init__(
        self,
        statistic: Any = "auto",
        method: str = "mc",
        *,
        lags: Any = None,
        sp: Any = None,
        horizon: int = 1,
        tolerance: float = 0.0,
        bias: bool = False,
        model_df: int | None = None,
        innovations: str = "auto",
        kernel: str = "parzen",
        bandwidth: float | None = None,
        multiplier: str = "expected",
        residual_transform: str | None = None,
        trim: Any = 0.0,
        n_replicates: int = 999,
        refit: str = "auto",
        p_threshold: float = 0.05,
        random_state: Any = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
        backend: str | None = None,
        backend_params: dict[str, Any] | None = None,
        time: Any = None,
        group: Any = None,
        column: Any = None,
        predictors: Any = None,
    ) -> None:
        self.statistic = statistic
        self.method = method
        self.lags = lags
        self.sp = sp
        self.horizon = horizon
        self.tolerance = tolerance
        self.bias = bias
        self.model_df = model_df
        self.innovations = innovations
        self.kernel = kernel
        self.bandwidth = bandwidth
        self.multiplier = multiplier
        self.residual_transform = residual_transform
        self.trim = trim
        self.n_replicates = n_replicates
        self.refit = refit
        self.p_threshold = p_threshold
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress
        self.backend = backend
        self.backend_params = backend_params
        self.time = time
        self.group = group
        self.column = column
        self.predictors = predictors
        super().__init__()

    #: What a fit with a model was given; absent if it was saved by 0.2 or earlier.
    _training: Training | None

    def _with_forecaster(self, forecaster: Any) -> Any:
        from ..selection.diagnosed import DiagnosedForecaster

        return DiagnosedForecaster(forecaster, self)

    def __call__(self, *arguments: Any, **keywords: Any) -> float:
        """As ``scoring=`` of a scikit-learn search, do what `portmanteau_scorer` does."""
        from ..selection.scorer import portmanteau_scorer

        return portmanteau_scorer(self)(*arguments, **keywords)

    def _roles(self) -> Roles:
        return Roles(names(self.time), names(self.group), names(self.column))

    def _arguments(self, X: Any, y: Any, model: Any, exog: Any) -> Arguments:
        return arguments(X, y, model, exog, tests_exog="exog" in checked_settings(self).predictors)

    @naming_moved_attributes()
    def _diagnose(self, X: Any, y: Any, model: Any, exog: Any) -> Diagnosis:
        settings = checked_settings(self)
        pool = workers_of(self, self.progress)
        try:
            given = self._arguments(X, y, model, exog)
            result = self._test(given, settings, pool)
        except ValueError as error:
            if y is None or kind_of(model) != "forecaster":
                raise
            raise ValueError(f"{error}. With regressors, call fit(y, model=..., exog=X)") from error
        unused = (
            *unused_parameters(self, settings),
            *unused_arguments(self, settings, X, y, model, exog),
        )
        options = options_of(given.model, given.series)
        return replace(result, warnings=(*unused, *result.warnings), model=options)

    def _test(self, given: Arguments, settings: Settings, pool: Workers) -> Diagnosis:
        series, model, exog = given
        if series is None:
            return self._test_table(None, model, exog, settings, pool)
        table = arrange_for(model, series, self._roles())
        doubts = list(not_errors(series, table)) if model is None and self.column is None else []
        table = replace(table, warnings=(*table.warnings, *doubts))
        try:
            return self._test_table(table, model, exog, settings, pool)
        except UntestableError as error:
            if not doubts:
                raise
            raise UntestableError(f"{str(error).rstrip('.')}. {doubts[0]}") from error

    def _test_table(
        self, series: Any, model: Any, exog: Any, settings: Settings, pool: Workers
    ) -> Diagnosis:
        exog = regressors_for(model, exog, series)
        known = [name for name in settings.predictors if name in ("forecast", "exog")]
        own = own_regressors(model, exog) if "exog" in known else exog
        if series is None or not series.is_panel or kind_of(model) == "results":
            adapted = adapt_model(series, model, own, settings.library, pool)
            if known:
                adapted = with_known(adapted, known, series, model, exog)
            return diagnose(adapted, settings, pool)
        keys, members, lengths, warnings = panel_members(series, model, own, settings.library, pool)
        if known:
            members = members_with_known(members, keys, known, series, model, exog)
        result = diagnose_panel(keys, members, lengths, settings, pool)
        return replace(
            result,
            notes=(*map(str, series.notes), *result.notes),
            warnings=(*series.warnings, *warnings, *result.warnings),
        )

    def _remember(self, X: Any, y: Any, model: Any, exog: Any) -> None:
        super()._remember(X, y, model, exog)
        given = self._arguments(X, y, model, exog)
        if given.model is not None:
            self._training = Training.of(*given)

    @naming_moved_attributes()
    def _score(self, X: Any, y: Any, model: Any, exog: Any) -> Diagnosis:
        """Let a series that comes without a model meet the one that was given to `fit`."""
        fitted_with_model = self.is_fitted and not self._described().tested[0].as_given
        if not fitted_with_model or model is not None or kind_of(X) is not None:
            return self._diagnose(X, y, model, exog)
        trained = getattr(self, "_training", None)
        if trained is not None:
            given = arguments(X, y, trained.model, exog)
            times = self._described().tested[0].index
            beside = Continuation(trained, given.series, given.exog, self._roles(), times)
            relation = beside.relation
            if relation is Relation.SAME and given.exog is None:
                return self._described()
            if relation is Relation.SAME:
                return self._diagnose(X, y, trained.model, exog)
            if relation is Relation.LATER:
                result = self._test_held_out(beside)
                unused = unused_arguments(self, checked_settings(self), X, y, trained.model, exog)
                return replace(result, warnings=(*unused, *result.warnings))
        if exog is not None:
            raise ValueError(
                "y is not the training series, and its times do not follow those of the training "
                "series. Held-out rows must come later in time; to test another fit, pass model= "
                "too"
            )
        result = self._diagnose(X, y, None, None)
        warning = _MODEL_NOT_KEPT if trained is None else _OTHER_SERIES
        return replace(result, warnings=(warning, *result.warnings))

    def _test_held_out(self, beside: Continuation) -> Diagnosis:
        settings = replace(checked_settings(self), model_df=None)  # the fit took nothing from these
        pool = workers_of(self, self.progress)
        exog = beside.exog
        if "exog" in settings.predictors:
            beside.exog = own_regressors(beside.model, exog)
        errors, warnings = beside.held_out(pool)
        fitted = self._described()
        result: Diagnosis
        if isinstance(fitted, PanelResult):
            by_key = {fitted.keys[i]: diagnosis for i, diagnosis in fitted.diagnoses.items()}
            members: list[Member] = [
                partial(_held_out, data, by_key.get(key)) for key, data in errors.items()
            ]
            keys = pd.Index(list(errors))
            if settings.predictors:
                members = members_with_known(
                    members, keys, settings.predictors, beside.table, None, exog
                )
            result = diagnose_panel(keys, members, [0] * len(keys), settings, pool)
        else:
            adapted = _held_out(errors[None], fitted)
            adapted = with_known(adapted, settings.predictors, beside.later[None], None, exog)
            result = diagnose(adapted, settings, pool)
        return replace(result, warnings=(*warnings, *result.warnings))

    def _attributes(self, diagnosis: Diagnosis) -> dict[str, Any]:
        return _attributes(diagnosis)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return two quick parameter sets for sktime's checks."""
        return [
            {"n_replicates": 19, "sp": 1},
            {"statistic": "ljung_box", "method": "asymptotic", "lags": [2, 4]},
        ]


def checked_test(test: Any) -> PortmanteauTest:
    """Return a copy of the ``test=`` argument of another estimator, with its settings checked."""
    if not isinstance(test, PortmanteauTest | None):
        raise TypeError(f"test must be a PortmanteauTest; got {test!r}")
    test = PortmanteauTest() if test is None else test.clone()
    checked_settings(test)
    return test


def diagnose_forecaster(test: PortmanteauTest, forecaster: Any, y: Any, X: Any) -> Diagnosis:
    """Return what the test finds, without fitting it or raising its warnings."""
    return test._diagnose(y, None, forecaster, X)


def as_fitted(test: PortmanteauTest, result: Diagnosis, forecaster: Any, y: Any, X: Any) -> None:
    """Give the test what `diagnose_forecaster` found. Its caller keeps the forecaster."""
    test._adopt(result)
    if forecaster.is_fitted:
        test._training = Training.of(y, forecaster, X, shared=True)


def _held_out(errors: Observations, fitted: SeriesResult | None) -> AdaptedModel:
    """Describe held-out errors by the diagnosis of the same series' training residuals."""
    adapted = replace(adapt_series(errors), source="held-out one-step errors", as_given=False)
    if fitted is None:
        return adapted
    return replace(adapted, sp=fitted.sp, estimation_error=fitted.estimation_error)


def _attributes(diagnosis: Diagnosis) -> dict[str, Any]:
    """Return the attributes beyond those that every test has."""
    if isinstance(diagnosis, SeriesResult):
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
        "by_series_": diagnosis.series_table(),
    }


def _stacked_residuals(tested: list[SeriesResult], keys: pd.Index) -> Any:
    outer = keys.repeat([len(series.index) for series in tested])
    times = tested[0].index.append([series.index for series in tested[1:]])
    levels = [outer.get_level_values(level) for level in range(keys.nlevels)]
    index = pd.MultiIndex.from_arrays([*levels, times])
    values = np.concatenate([series.residuals for series in tested])
    return to_pandas(values, index, tested[0].columns)
