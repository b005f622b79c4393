"""Choosing a mixture's settings, for a slice or a slab.

A few hundred noisy rays are weak evidence. So a setting moves only when a trial is better by some standard errors.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..fitting.holdout import HoldOut, advantage
from ..fitting.problem import Problem
from ..runtime.threads import parallel_map
from .evidence import Evidence, Trial, run_trial
from .grey import Grey
from .prior import Mixture
from .solver import Settings

_REACH = 4  # moves along one setting, at most
_WORTHWHILE = 0.02  # the share of the held-out error that a move must remove
_CONVINCING = 2.0  # and by how many standard errors
_DOUBTFUL = 1.5  # standard errors; short trials on a thin slab flatter lone slices, so a tie goes to the slab
_WEIGHT_STEP, _GAIN_STEP = 2.0, 1.2


@dataclass(frozen=True)
class Search:
    """Values that are given stay as they are."""

    evidence: Evidence
    prior: Mixture
    gain: float | None = None
    offset: float | None = None
    prior_weight: float | None = None
    final_level: float | None = None

    def best_trial(self) -> Trial:
        """On the evidence's slice."""
        weight = self.prior_weight or self.evidence.first_weight
        starts = [self._settings(grey, weight) for grey in self.evidence.greys(self.prior)]
        best, *others = self._trials(starts if self.evidence.usable else starts[:1])
        if not self.evidence.usable:
            return best
        best = _convincing(others, best)
        best = _convincing(self._trials(self._sharpened(best)), best)
        if self.prior_weight is None:
            best = self._walk(best, lambda old: [self._reweighted(old, _WEIGHT_STEP)])
        if self.gain is None:
            usual = float(np.median(best.image))
            best = self._walk(best, lambda old: [self._regained(old, usual, _GAIN_STEP**sign) for sign in (-1, 1)])
        return best

    def for_slab(self, slab: Problem, settings: Settings, ways: tuple[str, ...]) -> Settings:
        """A slice's settings, carried over to the slab around it.

        Takes the first of the `ways` under which some of its slices do not predict held-out rays worse than alone.
        """
        holdout, count = HoldOut(slab), len(slab.sinogram)
        if not holdout.usable:
            return replace(settings, neighbours=ways[0])
        judged = slice(count // 4, None, max(1, count // 3))
        some = HoldOut(slab.part(judged))
        alone = run_trial(some, self.prior, settings) if "none" in ways else None
        for way in (way for way in ways if way != "none"):
            trial = run_trial(holdout, self.prior, replace(settings, neighbours=way))
            if alone is None or advantage(alone.misses, some.misses(trial.image[judged])) < _DOUBTFUL:
                # Several slices show the levels better than one, so these need not convince.
                sharper = [run_trial(holdout, self.prior, one) for one in self._sharpened(trial)]
                return min([trial, *sharper], key=lambda one: one.misses.sum()).settings
        return settings

    def _sharpened(self, trial: Trial) -> list[Settings]:
        """A trial is sharper than the pilot. The grey scale by its levels, unless that would change next to nothing."""
        old = trial.settings
        greys = filter(None, self.evidence.levels_of(self.prior, trial.image))
        options = [replace(self._settings(grey, old.prior_weight), neighbours=old.neighbours) for grey in greys]

        def distance(new: Settings) -> float:
            return float(np.hypot(new.mean - old.mean, new.deviation - old.deviation) / old.deviation)

        return [one for one in sorted(options, key=distance)[:1] if distance(one) > _WORTHWHILE]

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
        return self._settings(Grey(old.mean, old.deviation), old.prior_weight * factor)

    def _regained(self, old: Settings, usual: float, factor: float) -> Settings:
        """The `usual` grey, which may be air's, keeps its place."""
        grey = Grey(usual + factor * (old.mean - usual), factor * old.deviation)
        return self._settings(grey, old.prior_weight)

    def _settings(self, grey: Grey, weight: float) -> Settings:
        mean, deviation = grey.mean, self.gain * self.prior.grey_deviation if self.gain else grey.deviation
        if self.offset is not None:
            mean = self.offset + deviation / self.prior.grey_deviation * self.prior.grey_mean
        chosen = self.evidence.settings(Grey(mean, deviation), weight)
        return replace(chosen, final_level=self.final_level or chosen.final_level)


def _convincing(rivals: list[Trial], holder: Trial) -> Trial:
    """The best rival if it clearly beats the holder, or else the holder."""
    rival = min(rivals, key=lambda trial: trial.misses.sum(), default=holder)
    worthwhile = rival.misses.sum() < (1 - _WORTHWHILE) * holder.misses.sum()
    return rival if worthwhile and advantage(rival.misses, holder.misses) >= _CONVINCING else holder
