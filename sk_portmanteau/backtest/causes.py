"""What a rejection can rest on: its code, its reason in ``by_model_``, and what to do about it."""

from typing import NamedTuple

from ..portmanteau.effects import ADVICE, REASONS
from ..reporting.report import BIAS_STEP

PERSISTENCE = "persistence"
REVERSAL = "reversal"
SEASON = "season"
SEASON_REVERSAL = "season reversal"
BIAS = "bias"
OWN_BIAS = "own bias"
STEP_BIAS = "step bias"


class Wording(NamedTuple):
    """A cause in a few words, and in a sentence of advice."""

    reason: str
    advice: str


WORDING = {
    PERSISTENCE: Wording(
        "errors known at the cutoff predict the next ones",
        "Let the model follow the latest values more closely: add lags or a difference, or refit "
        "it at each cutoff.",
    ),
    REVERSAL: Wording(
        "the latest errors reverse in the next ones",
        "The model overreacts to the latest values: smooth it more, damp its trend, or take out "
        "a difference.",
    ),
    SEASON: Wording(
        "errors repeat with the season",
        "Add a seasonal term, or let the one that it has change over time.",
    ),
    SEASON_REVERSAL: Wording(
        "errors reverse a season later",
        "The model copies the last season's noise: average over several seasons, or add a "
        "seasonal MA term.",
    ),
    BIAS: Wording("bias", BIAS_STEP),
    **{name: Wording(REASONS[name], ADVICE[name]) for name in REASONS},
    OWN_BIAS: Wording(
        "each series has its own bias",
        "Give each series its own level or trend: refit more often, scale or difference each "
        "series, or add its mean error to its forecasts.",
    ),
    STEP_BIAS: Wording(
        "bias by step ahead",
        "The bias changes with the step ahead: add a drift or a trend, or add each step's mean "
        "error to its forecasts.",
    ),
}
