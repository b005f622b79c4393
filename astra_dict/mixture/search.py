"""Choosing a mixture's settings, for a slice or a slab.

A few hundred noisy rays are weak evidence. So a setting moves only when a trial is better by some standard errors.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..fitting.holdout import advantage
from ..runtime.threads import parallel_map
from .evidence import Evidence, Trial
from .grey import Grey
from .prior import Mixture
from .solver import Settings

_REACH = 4  # moves along one setting, at most
_WORTHWHILE = 0.02  # the share of the held-out error that a move must remove
_CONVINCING = 2.0  # and by how many standard errors
_WEIGHT_STEP, _GAIN_STEP = 2.0, 1.2


@dataclass(frozen=True)
class Search:
    """Values that are given stay as they are. `ways` of using neighbours are tried, the first by preference."""

    evidence: Evidence
    prior: Mixture
    ways: tuple[str, ...]
    gain: float | None = None
    offset: float | None = None
    prior_weight: float | None = None
    final_level: float | None = None

    def best_trial(self) -> Trial:
        evidence, weight = self.evidence, self.prior_weight or self.evidence.first_weight
        starts = [self._settings(grey, weight, self.ways[0]) for grey in evidence.greys(self.prior)]
        best, *others = self._trials(starts if evidence.usable else starts[:1])
        if not evidence.usable:
            return best
        best = _convincing(others, best)
        # The trial is sharper than the pilot, and may show the levels better.
        sharper = [
            self._settings(grey, weight, self.ways[0]) for grey in evidence.levels_of(self.prior, best.image) if grey
        ]
        nearest = sorted(sharper, key=lambda one: abs(np.log(one.deviation / best.settings.deviation)))[:1]
        best = _convincing(self._trials(one for one in nearest if one != best.settings), best)
        best = _convincing(self._trials(replace(best.settings, neighbours=way) for way in self.ways[1:]), best)
        if best.settings.neighbours == "none" and len(self.ways) > 1:
            return best
        if self.prior_weight is None:
            best = self._walk(best, lambda old: [self._reweighted(old, _WEIGHT_STEP)])
        if self.gain is None:
            usual = float(np.median(best.image))
            best = self._walk(best, lambda old: [self._regained(old, usual, _GAIN_STEP**sign) for sign in (-1, 1)])
        return best

    def _walk(self, best: Trial, moves: Callable[[Settings], list[Settings]]) -> Trial:
        """Take the best of the moves, and repeat it for as long as it convinces."""
        chosen = slice(None)
        for _ in range(_REACH):
            options = moves(best.settings)
            if (better := _convincing(self._trials(options[chosen]), best)) is best:
                break
            best, chosen = better, slice(at := options.index(better.settings), at + 1)
        return best

    def _trials(self, options: Iterable[Settings]) -> list[Trial]:
        return parallel_map(lambda settings: self.evidence.trial(self.prior, settings), dict.fromkeys(options))

    def _reweighted(self, old: Settings, factor: float) -> Settings:
        return self._settings(Grey(old.mean, old.deviation), old.prior_weight * factor, old.neighbours)

    def _regained(self, old: Settings, usual: float, factor: float) -> Settings:
        """The `usual` grey, which may be air's, keeps its place."""
        grey = Grey(usual + factor * (old.mean - usual), factor * old.deviation)
        return self._settings(grey, old.prior_weight, old.neighbours)

    def _settings(self, grey: Grey, weight: float, neighbours: str) -> Settings:
        mean, deviation = grey.mean, self.gain * self.prior.grey_deviation if self.gain else grey.deviation
        if self.offset is not None:
            mean = self.offset + deviation / self.prior.grey_deviation * self.prior.grey_mean
        chosen = self.evidence.settings(Grey(mean, deviation), weight, neighbours)
        return replace(chosen, final_level=self.final_level or chosen.final_level)


def _convincing(rivals: list[Trial], holder: Trial) -> Trial:
    """The best rival if it clearly beats the holder, or else the holder."""
    rival = min(rivals, key=lambda trial: trial.misses.sum(), default=holder)
    worthwhile = rival.misses.sum() < (1 - _WORTHWHILE) * holder.misses.sum()
    return rival if worthwhile and advantage(rival.misses, holder.misses) >= _CONVINCING else holder
