"""Flags, exit codes and errors. Nothing heavy is imported until there is work to do."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .._exceptions import describe
from .._version import __version__

COULD_NOT_TEST = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(COULD_NOT_TEST, f"sk-portmanteau: error: {message}\n")


def _listed(kind: Callable[[str], Any], length: int | None = None) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            values = [kind(part.strip()) for part in text.strip("()").split(",")]
        except ValueError:
            values = []
        if not values or length not in (None, len(values)):
            raise argparse.ArgumentTypeError(
                f"expected {length or 'one or more'} numbers with commas between; got {text!r}"
            )
        return values[0] if len(values) == 1 else tuple(values)

    return convert


#: `PortmanteauTest`'s parameters, with how to read each and its help.
TEST_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "statistic": (_listed(str), "auto (default), or names such as gvtest,ljung_box"),
    "method": (str, "mc (default), wild_mc, asymptotic, imhof or weak_arma"),
    "lags": (_listed(int), "the largest lag, or several such as 5,10"),
    "sp": (int, "the seasonal period; by default from --seasonal-order or --time"),
    "model_df": (int, "AR and MA coefficients behind the residuals, for --method asymptotic"),
    "innovations": (str, "auto, signflip, bootstrap, permutation, gaussian, t, stable or garch"),
    "kernel": (str, "for wild_mc: parzen, bartlett, quadratic_spectral or daniell"),
    "bandwidth": (float, "for wild_mc"),
    "multiplier": (str, "for wild_mc: expected or random"),
    "residual_transform": (str, "squared or absolute, to test for volatility clustering"),
    "trim": (_listed(float), "share of each tail to set to zero, or lower,upper"),
    "n_replicates": (int, "default 999"),
    "refit": (str, "auto or library"),
    "p_threshold": (float, "default 0.05"),
    "random_state": (int, "default 0"),
    "n_jobs": (int, "workers"),
}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sk-portmanteau", description="Residual diagnostics for forecasts.")
    parser.add_argument("--version", action="version", version=__version__)
    check = parser.add_subparsers(dest="command", required=True).add_parser(
        "check",
        help="test a file's residuals for autocorrelation",
        description="Test residuals or one-step forecast errors for autocorrelation.",
        epilog="Exit status: 0 passed, 1 rejected, 2 could not test.",
        allow_abbrev=False,
    )
    check.add_argument("file", help="CSV, TSV or Parquet, up to 512 MB; - for standard input")
    add = check.add_argument_group("what to test").add_argument
    add("--column", action="append", help="the residuals, or the series to fit; may be repeated")
    add("--actual", help="test this column minus --predicted")
    add("--predicted", help="one-step forecasts of --actual")
    add("--order", type=_listed(int, 3), metavar="p,d,q", help="fit this ARIMA first")
    add("--seasonal-order", type=_listed(int, 4), metavar="P,D,Q,s", help="its seasonal part")
    add("--time", help="the column of dates or steps; it gives the order, gaps and season")
    add("--group", action="append", default=[], help="names a panel's series; may be repeated")
    add = check.add_argument_group("the test").add_argument
    for name, (kind, text) in TEST_OPTIONS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=text, metavar="VALUE")
    add = check.add_argument_group("reading, where the file is ambiguous").add_argument
    add("--encoding", help="such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add = check.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the report as JSON, and nothing else")
    add("--html", metavar="PATH", help="also write a self-contained page")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        from .check import check

        given = {name: getattr(args, name) for name in TEST_OPTIONS}
        status, report = check(args, {k: value for k, value in given.items() if value is not None})
        encoding = sys.stdout.encoding or "utf-8"
        print(report.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BaseException as error:  # Python's own status for a crash is 1, which means rejected
        if isinstance(error, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        text = describe(error).removeprefix("ValueError: ").rstrip(": ")
        print(f"sk-portmanteau: error: {text}", file=sys.stderr)
        return COULD_NOT_TEST
    return status
