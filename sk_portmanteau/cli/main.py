"""The commands, their exit status and their errors. Heavy imports wait until there is work."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from importlib import import_module
from typing import Any, NoReturn

from .._core.exceptions import describe
from .._version import __version__
from . import flags
from .status import COULD_NOT_TEST, EPILOG, Exit

_BACKTEST = "a backtest, whose columns default to y, ds, cutoff, unique_id and every model"
_QUOTED = "'[^']*'"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _complain(message)
        self.exit(COULD_NOT_TEST)


def _add_check(commands: Any) -> None:
    parser = flags.add_command(
        commands,
        "check",
        help="test a file's residuals for autocorrelation",
        description="Test residuals or forecast errors for autocorrelation.",
        epilog=EPILOG,
    )
    flags.add_column_flags(parser)
    flags.add_parameter_flags(parser, _BACKTEST, flags.backtest_options())
    add = parser.add_argument_group("a model to fit first").add_argument
    add("--order", type=flags.listed(int, 3), metavar="p,d,q", help="fit this ARIMA to --column")
    add("--seasonal-order", type=flags.listed(int, 4), metavar="P,D,Q,s", help="its seasonal part")
    add(
        "--trend",
        choices=["n", "c", "t", "ct"],
        help="none, a constant, a line (after differencing, a drift) or both; by default a "
        "constant unless the series is differenced",
    )
    flags.add_parameter_flags(parser, "the test", flags.TEST_OPTIONS)
    flags.add_reading_flags(parser)
    flags.add_output_flags(parser)


def _add_correct(commands: Any) -> None:
    parser = flags.add_command(
        commands,
        "correct",
        "backtest",
        help="correct or combine forecasts by their backtest, and write them",
        description="Learn from a backtest, and write the forecasts that follow it, improved.",
        epilog="Exit status: 0 written, whatever the backtest's verdict; 2 nothing was written.",
    )
    parser.add_argument("forecasts", help="the forecasts made at the backtest's last time")
    add = parser.add_argument_group("what to write").add_argument
    add("--output", required=True, metavar="FILE", help="ends in .csv or .parquet")
    add("--combine", action="store_true", help="write one forecast from all the models")
    add("--level", type=flags.listed(float), metavar="80,95", help="add prediction intervals")
    flags.add_column_flags(parser)
    flags.add_parameter_flags(parser, _BACKTEST, flags.backtest_options())
    flags.add_parameter_flags(parser, "the test", flags.TEST_OPTIONS)
    flags.add_reading_flags(parser)
    flags.add_output_flags(parser)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sk-portmanteau", description="Residual diagnostics for forecasts.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    _add_check(commands)
    _add_correct(commands)
    flags.add_monitor(commands)
    commands.add_parser(
        "compile",
        help="compile all loops ahead, for a Dockerfile",
        description="Fill the cache of machine code, so that no later process waits for it.",
    )
    return parser


def _run(args: argparse.Namespace) -> Exit:
    """Call `run` in the module that is named after the command."""
    from .._compile.allowance import postponed_compilation

    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        command = import_module(f".{args.command}", __package__)
        warnings.simplefilter("ignore")  # the report holds those that matter
        with postponed_compilation():
            return command.run(args)


def _write(text: str, stream: Any) -> None:
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:  # Python would flush again as it exits, and change the status
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise


def _with_flags(text: str) -> str:
    """Write the advice to set a parameter, such as "set step='h'", with that parameter's flag."""

    def as_flags(match: re.Match[str]) -> str:
        flag = "--" + match["name"].replace("_", "-")
        return " ".join(f"{flag} {value}" for value in re.findall(_QUOTED, match["values"])) or flag

    names = "|".join({*flags.backtest_options(), "actual", "predicted", "time", "group", "column"})
    values = rf"{_QUOTED}|\[[^\]]*\]|(?![\w(])"
    pattern = rf"(?<![(\w])(?<!, )(?P<name>{names})=(?P<values>{values})(?: \(--[a-z-]+\))?"
    return re.sub(pattern, as_flags, text)


def _complain(text: str) -> None:
    with suppress(Exception):  # with nowhere to say it, the status is all that is left
        _write(f"sk-portmanteau: error: {text}", sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        result = _run(args)
        _write(result.report, sys.stdout)
    except BaseException as error:  # Python's own status for a crash is 1, which means rejected
        with suppress(Exception):
            _complain(_with_flags(describe(error, plain=(ValueError,)).rstrip(": ")))
        return COULD_NOT_TEST
    if result.error:
        _complain(result.error)
    return result.status
