"""The flags of the commands. Nothing heavy is imported here."""

import argparse
import ast
import re
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple


def listed(kind: Callable[[str], Any], length: int | None = None) -> Callable[[str], Any]:
    """Return a reader of one value, or of several with commas between."""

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


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 0; got {text!r}")
    return int(text)


class Once(argparse.Action):
    """Stores a value as argparse does, but remembers an earlier one that it replaces."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        earlier = getattr(namespace, self.dest)
        if earlier is not None and earlier != values:
            warning = f"{flag} was given twice, and only {values} was used; give it once."
            namespace.flag_warnings = [*namespace.flag_warnings, warning]
        setattr(namespace, self.dest, values)


class Option(NamedTuple):
    """How to read a parameter's flag, and its help. A switch has no reader."""

    read: Callable[[str], Any] | None
    help: str
    repeats: bool = False


#: `PortmanteauTest`'s parameters.
TEST_OPTIONS = {
    "statistic": Option(listed(str), "auto (default), or names such as gvtest,ljung_box"),
    "method": Option(str, "mc (default), wild_mc, asymptotic, imhof or weak_arma"),
    "lags": Option(listed(int), "the largest lag, or several such as 5,10"),
    "sp": Option(listed(int), "the season, or several such as 24,168; by default from --time"),
    "horizon": Option(int, "the errors are of forecasts this many steps ahead, one an origin"),
    "tolerance": Option(
        float,
        "reject only if more than this share of the variance is removable; default 0, and 0.01 "
        "for a backtest",
    ),
    "bias": Option(None, "also test that the errors' mean is zero"),
    "predictors": Option(
        listed(str), "also test calendar, shift or forecast, such as calendar,shift"
    ),
    "model_df": Option(
        int, "AR and MA coefficients behind the residuals, for an asymptotic method"
    ),
    "innovations": Option(
        str, "auto, signflip, bootstrap, permutation, gaussian, t, stable, garch"
    ),
    "kernel": Option(str, "for wild_mc: parzen, bartlett, quadratic_spectral or daniell"),
    "bandwidth": Option(float, "for wild_mc"),
    "multiplier": Option(str, "for wild_mc: expected or random"),
    "residual_transform": Option(str, "squared or absolute, to test for volatility clustering"),
    "trim": Option(listed(float), "share of each tail to set to zero, or lower,upper"),
    "n_replicates": Option(int, "default 999"),
    "refit": Option(str, "auto or library"),
    "p_threshold": Option(float, "default 0.05"),
    "random_state": Option(int, "default 0"),
    "n_jobs": Option(int, "workers"),
}


#: These parameters of `BacktestValidator` have the flags of a plain file.
_SHARED = ("actual", "predicted", "time", "group")


@cache
def backtest_options() -> dict[str, Option]:
    """Return `BacktestValidator`'s other parameters, from its signature and its docstring.

    They are read from the source, since importing it would make --help take seconds.
    """
    source = files("sk_portmanteau").joinpath("backtest", "validator.py").read_text("utf-8")
    (kind,) = (node for node in ast.parse(source).body if isinstance(node, ast.ClassDef))
    init = next(n for n in kind.body if isinstance(n, ast.FunctionDef) and n.name == "__init__")
    entries = re.findall(r"^(\w+) : (.*)\n((?: +.*\n)+)", ast.get_docstring(kind) or "", re.M)
    described = {name: (kinds, text) for name, kinds, text in entries}
    options = {}
    for name in (each.arg for each in init.args.kwonlyargs if each.arg not in _SHARED):
        kinds, text = described[name]
        text = " ".join(text.replace("`", "").replace("%", "%%").split()).partition(". ")[0]
        if kinds.startswith("{"):
            text = f"{kinds}: {text}".replace('"', "")
        read = int if kinds.startswith("int") else str
        options[name] = Option(read, text[0].lower() + text[1:].rstrip("."), "list of" in kinds)
    return options


def add_command(
    commands: Any, name: str, metavar: str = "file", **texts: str
) -> argparse.ArgumentParser:
    """Add a command that reads a file."""
    parser = commands.add_parser(name, allow_abbrev=False, **texts)
    parser.register("action", None, Once)
    parser.set_defaults(flag_warnings=[])
    parser.add_argument(
        "file",
        metavar=metavar,
        help="CSV, TSV, JSON lines, Parquet or xlsx, gzipped or not, up to 512 MB; "
        "a folder of Parquet files; - for standard input",
    )
    return parser


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `columns.read_errors` follows."""
    add = parser.add_argument_group("what to test").add_argument
    add("--column", action="append", default=[], help="the errors, or a series; may be repeated")
    add("--actual", help="test this column minus --predicted")
    add("--actuals", metavar="FILE", help="take --actual from this file, by --group and --time")
    add("--predicted", action="append", default=[], help="a model's forecasts; may be repeated")
    add(
        "--time",
        action="append",
        default=[],
        help="the column of dates or steps, which gives the order, gaps and season; repeat it "
        "for parts such as year and month",
    )
    add("--group", action="append", default=[], help="names a panel's series; may be repeated")


def add_parameter_flags(
    parser: argparse.ArgumentParser, title: str, options: dict[str, Option]
) -> None:
    """Add a flag for each parameter of an estimator."""
    add = parser.add_argument_group(title).add_argument
    for name, option in options.items():
        flag = f"--{name.replace('_', '-')}"
        if option.read is None:
            add(flag, action="store_true", default=None, help=option.help)
        elif option.repeats:
            add(flag, action="append", help=f"{option.help}; may be repeated", metavar="VALUE")
        else:
            add(flag, type=option.read, help=option.help, metavar="VALUE")


def given_parameters(args: argparse.Namespace, options: dict[str, Option]) -> dict[str, Any]:
    """Return the parameters whose flags were given."""
    return {name: getattr(args, name) for name in options if getattr(args, name) is not None}


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that settle what a file leaves open."""
    add = parser.add_argument_group("reading, where the file is ambiguous").add_argument
    add("--encoding", help="such as cp1250")
    add("--sheet", help="the sheet of a workbook")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--percent", choices=["fraction", "points"], help="read 12%% as 0.12, or as 12")
    add("--missing", action="append", default=[], metavar="CELL", help="a missing value's mark")
    add("--zero", action="append", default=[], metavar="CELL", help="a mark for zero, such as -")
    add("--footer", type=_count, metavar="ROWS", help="how many rows at the end are not data")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `results.publish` follows."""
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the report as JSON, and nothing else")
    add("--html", metavar="PATH", help="also write a self-contained page")


def _period(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text  # the monitor checks it


#: `ResidualMonitor`'s parameters.
MONITOR_OPTIONS = {
    "period": Option(
        _period, "the points over which false alarms are counted, or year; default 365"
    ),
    "p_threshold": Option(float, "their chance within a period, for the whole file; default 0.05"),
    "sp": Option(int, "the seasonal lag to watch; by default from the dates"),
    "horizon": TEST_OPTIONS["horizon"],
    "tolerance": Option(float, "no alarm below this share of the mean squared error; default 0"),
    "max_growth": Option(float, "also alarm when the errors grow more than this many times"),
}


def add_monitor(commands: Any) -> None:
    """Add the command and its flags."""
    parser = add_command(
        commands,
        "monitor",
        help="add a file's forecast errors to a stored monitor",
        description="Watch forecast errors, as they arrive, for bias and autocorrelation.",
        epilog="Exit status: 0 no alarm, 1 an alarm, 2 the file or the state could not be used.",
    )
    add = parser.add_argument_group("the state").add_argument
    add(
        "--state",
        required=True,
        metavar="STATE.json",
        help="made if it does not exist; later runs take their columns and settings from it",
    )
    add("--restart-after", metavar="TIME", help="after a retraining, forget all up to this time")
    add(
        "--restart-series",
        action="append",
        default=[],
        metavar="KEY",
        help="restart only this series, its keys joined by commas; may be repeated",
    )
    add = parser.add_argument_group("a broken feed").add_argument
    add(
        "--strict",
        action=argparse.BooleanOptionalAction,
        help="a series that has stopped, or has constant errors, is an alarm",
    )
    add(
        "--max-age",
        metavar="AGE",
        help="alarm if the newest error is older than this, such as 2D or 6h; none turns it off",
    )
    add_column_flags(parser)
    add_parameter_flags(parser, "the monitor", MONITOR_OPTIONS)
    add_reading_flags(parser)
    add_output_flags(parser)
