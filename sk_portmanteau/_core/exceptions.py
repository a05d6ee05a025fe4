"""Errors and warnings."""

from .pickles import public


@public
class InadequateModelError(RuntimeError):
    """A test rejected the model and was asked to raise.

    Examples
    --------
    >>> from sk_portmanteau import InadequateModelError, PortmanteauTest
    >>> try:
    ...     PortmanteauTest().fit(range(100)).raise_if_failed()
    ... except InadequateModelError:
    ...     print("rejected")
    rejected
    """


@public
class NoAdequateModelError(InadequateModelError):
    """No candidate of a gated search passed its test.

    Examples
    --------
    >>> from sk_portmanteau import InadequateModelError, NoAdequateModelError
    >>> issubclass(NoAdequateModelError, InadequateModelError)
    True
    """


@public
class InadequateModelWarning(UserWarning):
    """A forecaster in use was rejected, or could not be tested.

    Examples
    --------
    >>> import warnings
    >>> from sk_portmanteau import InadequateModelWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", InadequateModelWarning)
    """


@public
class DiagnosticWarning(UserWarning):
    """The test ran, with a caveat that its summary repeats.

    Examples
    --------
    >>> import warnings
    >>> from sk_portmanteau import DiagnosticWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DiagnosticWarning)
    """


class UntestableError(ValueError):
    """The data, not the settings, rule a test out; a panel or a search goes on past it."""


def describe(error: BaseException, plain: tuple[type, ...] = ()) -> str:
    """Put an error on one line, with its type unless that is our own or one of ``plain``."""
    text = " ".join(str(error).split())
    if isinstance(error, UntestableError) or type(error) in plain:
        return text
    return f"{type(error).__name__}: {text}"
