"""From a grid of candidates to a ranking of those that may be chosen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._warnings import CaughtWarning
from .candidates import Candidate, Trial
from .rules import Rules

_CLOSEST_SHOWN = 5


@dataclass(frozen=True)
class Selection:
    """All candidates, and the positions of the eligible ones, best first.

    If it ``fell_back``, no survivor could be chosen and the ranking ignores the gate.
    """

    rules: Rules
    candidates: list[Candidate]
    ranking: list[int]
    fell_back: bool = False

    @property
    def chosen(self) -> list[Candidate]:
        """The candidates that are to forecast."""
        return [self.candidates[i] for i in self.ranking[: self.rules.n_combined]]

    @property
    def returned(self) -> list[int]:
        """The positions of the best survivors."""
        # A list of one has always held the winner, even a fallback.
        if self.fell_back and self.rules.n_returned > 1:
            return []
        return self.ranking[: self.rules.n_returned]

    def table(self) -> pd.DataFrame:
        """Return ``cv_results_``."""
        names = ("params", "pvalue", "passed", "reason", "n_params")
        table = pd.DataFrame({name: [getattr(c, name) for c in self.candidates] for name in names})
        metric = self.rules.folds.metric.name
        table[f"mean_test_{metric}"] = [c.scores.score for c in self.candidates]
        table["mean_fit_time"] = [c.scores.fit_time for c in self.candidates]
        table["mean_pred_time"] = [c.scores.pred_time for c in self.candidates]
        table[f"rank_test_{metric}"] = self._score_ranks()
        return table

    def _score_ranks(self) -> pd.Series:
        return pd.Series([self.rules.folds.sign * c.scores.score for c in self.candidates]).rank()

    def rank_label(self, position: int) -> str:
        """Return a candidate's rank as sktime writes it, where equal scores share one."""
        if self.rules.simplest or not self.candidates[position].scored:
            return str(self.ranking.index(position) + 1)
        return str(int(self._score_ranks()[position]))

    def library_warnings(self) -> list[CaughtWarning]:
        """Return what other code warned of, less the numerical troubles of fits not in use."""
        in_use = [warning for candidate in self.chosen for warning in candidate.fit_warnings]
        return in_use + [warning for candidate in self.candidates for warning in candidate.warnings]

    def caveats(self) -> list[str]:
        """Return what casts doubt on the choice itself."""
        from ...reporting.search import spelled

        texts = []
        misfits = [candidate for candidate in self.candidates if candidate.misfit]
        if misfits:
            first = misfits[0]
            texts.append(
                f"{len(misfits)} of {len(self.candidates)} candidates may have been rejected only "
                f"because the fit did not converge. For {spelled(first.params)}: {first.misfit}"
            )
        unscored = self.rules.folds.cv is not None and not any(c.scored for c in self.chosen)
        if self.fell_back and self.ranking and unscored:
            texts.append("No candidate could be cross-validated, so p-values ranked them.")
        if self.fell_back or not self.ranking:  # they may explain why nothing passed
            texts += [text for c in self.candidates for text in c.caveats if text != c.misfit]
        elif self.rules.simplest and len(self.ranking) > 1:
            sizes = [self.candidates[i].n_params for i in self.ranking]
            if np.isnan(sizes).any():
                texts.append(
                    "Some candidates have no known number of parameters; they count as the largest."
                )
        return list(dict.fromkeys(texts))

    def closest(self) -> str:
        """Say that no survivor could be chosen, and which candidates came closest."""
        from ...reporting.search import spelled

        heading = f"None of the {len(self.candidates)} candidates passed"
        if any(candidate.passed for candidate in self.candidates):
            heading += " and could be scored"
        nearest = sorted(self.candidates, key=lambda c: -np.nan_to_num(c.pvalue, nan=-1))
        lines = [
            f"  {spelled(c.params)}: p = {c.pvalue:.3g}; {c.reason}"
            for c in nearest[:_CLOSEST_SHOWN]
        ]
        return "\n".join([f"{heading}. Closest:", *lines])


def select(trial: Trial, rules: Rules) -> Selection:
    """Try every candidate, and rank the survivors or, failing that and if allowed, the rest."""
    candidates = list(rules.workers.run(trial, rules.grid, "candidates"))
    _excuse_untestable_series(candidates)
    survivors = [i for i, c in enumerate(candidates) if c.passed and (rules.simplest or c.scored)]
    if survivors or not rules.fall_back:
        ranking = _ranked(candidates, survivors, rules.folds.sign, by_size=rules.simplest)
        return Selection(rules, candidates, ranking)
    if rules.folds.cv is not None:
        candidates = list(rules.workers.run(trial.cross_validate, candidates, "candidates"))
    scored = [i for i, c in enumerate(candidates) if c.scored]
    fitted = [i for i, c in enumerate(candidates) if c.fitted]
    ranking = _ranked(candidates, scored or fitted, rules.folds.sign, by_size=False)
    return Selection(rules, candidates, ranking, fell_back=True)


def _excuse_untestable_series(candidates: list[Candidate]) -> None:
    """In a panel, hold against a candidate only the series that some other one could test."""
    tested = [candidate for candidate in candidates if not np.isnan(candidate.pvalue)]
    if not tested:
        return
    hopeless = frozenset.intersection(*(candidate.untested for candidate in tested))
    for candidate in tested:
        if candidate.untested != hopeless:
            candidate.put_out()


def _ranked(
    candidates: list[Candidate], eligible: list[int], sign: int, *, by_size: bool
) -> list[int]:
    """Sort by size if asked, then by score, then by p-value. What is unknown comes last."""

    def merit(position: int) -> list[float]:
        candidate = candidates[position]
        keys = [sign * candidate.scores.score, -candidate.pvalue]
        if by_size:
            keys.insert(0, candidate.n_params)
        return np.nan_to_num(keys, nan=np.inf).tolist()

    return sorted(eligible, key=merit)
