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
        "Let the model follow the latest values more closely, with more lags, a difference or a "
        "refit at each cutoff.",
    ),
    REVERSAL: Wording(
        "the latest errors reverse in the next ones",
        "Smooth the model more or damp its trend, since it overreacts to the latest values.",
    ),
    SEASON: Wording(
        "errors repeat with the season",
        "Give the model a seasonal term that can change over time.",
    ),
    SEASON_REVERSAL: Wording(
        "errors reverse a season later",
        "Let the model average over several seasons, as a seasonal MA term does, since it copies "
        "the last season's noise.",
    ),
    BIAS: Wording("bias", BIAS_STEP),
    **{name: Wording(REASONS[name], ADVICE[name]) for name in REASONS},
    OWN_BIAS: Wording(
        "each series has its own bias",
        "Give each series its own level or trend, by differencing it or refitting more often.",
    ),
    STEP_BIAS: Wording(
        "bias by step ahead",
        "Add a drift or a trend to the model, since the bias changes with the step ahead.",
    ),
}
