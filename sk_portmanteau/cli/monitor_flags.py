"""The flags of the `monitor` command. Nothing heavy is imported here."""

from typing import Any

from . import flags
from .flags import Option

#: `ResidualMonitor`'s parameters.
MONITOR_OPTIONS = {
    "period": Option(int, "the points over which false alarms are counted; default 365"),
    "p_threshold": Option(float, "their chance within a period, for the whole file; default 0.05"),
    "sp": Option(int, "the seasonal lag to watch; by default from --time"),
}


def add_monitor(commands: Any) -> None:
    """Add the command and its flags."""
    parser = flags.add_command(
        commands,
        "monitor",
        help="add a file's one-step errors to a stored monitor",
        description="Watch one-step errors for bias and autocorrelation as they arrive.",
        epilog="Exit status: 0 no alarm, 1 an alarm, 2 the file or the state could not be used.",
    )
    add = parser.add_argument_group("the state").add_argument
    add("--state", required=True, metavar="STATE.json", help="made if it does not exist")
    add("--restart-after", metavar="TIME", help="after a retraining, forget all up to this time")
    add(
        "--restart-series",
        action="append",
        default=[],
        metavar="KEY",
        help="restart only this series, its keys joined by commas; may be repeated",
    )
    flags.add_column_flags(parser)
    flags.add_parameter_flags(parser, "the monitor", MONITOR_OPTIONS)
    flags.add_reading_flags(parser)
    flags.add_output_flags(parser)
