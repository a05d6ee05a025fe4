"""The `check` command: flags, a call to a public estimator, the exit status."""

from argparse import Namespace

from .._core.exceptions import UntestableError
from ..adapters.dispatch import ArimaOrder
from ..portmanteau.estimator import PortmanteauTest, checked_test
from ..reporting.rendering import Reports
from .columns import read_errors
from .flags import TEST_OPTIONS, backtest_options, given_parameters
from .results import check_outputs, publish, publish_models
from .status import Exit


def run(args: Namespace) -> Exit:
    """Test the file's column, or the errors of each of its models."""
    test = PortmanteauTest(**given_parameters(args, TEST_OPTIONS))
    checked_test(test)  # a wrong flag should not wait for a large file
    check_outputs(args)
    model = _model(args)
    if _is_backtest(args):
        from .backtests import fitted_validator

        return publish(fitted_validator(test, args)[0], args)
    if model and args.actual and not args.column:  # with no forecasts, it names the series
        args = Namespace(**vars(args) | {"column": [args.actual], "actual": None})
    tables = read_errors(args)
    if len(tables) == 1:
        return publish(test.fit(*tables.values(), model=model), args)
    tests: dict[str, Reports] = {}
    obstacles = {}
    for name, errors in tables.items():
        try:
            tests[name] = test.clone().fit(errors)
        except UntestableError as error:
            obstacles[name] = str(error)
    if not tests:
        raise UntestableError("; ".join(f"model {n!r}: {text}" for n, text in obstacles.items()))
    return publish_models(tests, obstacles, tables, args)


def _is_backtest(args: Namespace) -> bool:
    """Without the flags of a plain file, --actuals goes with a backtest's usual columns."""
    is_plain = args.column or (args.actual and args.predicted) or not args.actuals
    return bool(given_parameters(args, backtest_options())) or not is_plain


def _model(args: Namespace) -> ArimaOrder | None:
    if not (args.order or args.seasonal_order):
        if args.trend:
            raise ValueError("--trend belongs to a model; give --order too")
        return None
    for name in given_parameters(args, backtest_options()):
        flag = name.replace("_", "-")
        raise ValueError(f"--{flag} tests the forecasts in the file; leave out --order")
    if args.predicted or len(args.column) > 1:
        raise ValueError("--order fits one series; name it with a single --column")
    return ArimaOrder(args.order or (0, 0, 0), args.seasonal_order or (0, 0, 0, 0), args.trend)
