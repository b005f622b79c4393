"""Choosing a mixture's settings.

The first settings suit most scans, and a few hundred noisy rays are weak evidence. So a setting moves only when a trial
is better by a number of standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..runtime.threads import parallel_map
from .denoiser import denoiser_for
from .evidence import Evidence, Trial, advantage
from .grey import GreyFit
from .prior import Mixture
from .solver import Settings

_REACH = 4  # moves along one setting, at most
_WORTHWHILE = 0.02  # the share of the held-out error that a move must remove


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
        denoiser_for(self.prior)  # made here, not by two trials at once
        fits = self.evidence.grey_fits(self.prior)
        if not self.evidence.usable:
            return self._trial(self._start(fits[0]))
        best, fit = self._place_grey_scale(fits)
        first_weight = best.settings.prior_weight
        if self.prior_weight is None:
            best = self._walk(best, lambda old, sign: self._reweighted(old, 3.0**sign), needed=2)
        if self.gain is None:
            best = self._walk(best, lambda old, sign: self._regained(old, fit, 1.2**sign), needed=1.5)
        rays, pixels = self.evidence.problem.projector.shape
        if rays < pixels / 2 and best.settings.prior_weight > first_weight:
            # Held-out rays lie in the measured views, where noise counts for more than it does in the whole image.
            best = replace(best, settings=self._reweighted(best.settings, 0.6))
        if rays >= pixels / 2 and self.final_level is None:
            # With this many views they speak for the whole image, and can judge how much detail it should keep.
            best = self._walk(best, lambda old, sign: replace(old, final_level=old.final_level * 2**sign), needed=3)
        return best

    def _place_grey_scale(self, fits: list[GreyFit]) -> tuple[Trial, GreyFit]:
        starts = [self._start(fit) for fit in fits]
        if not fits[0].has_outline:  # a blurred pilot can mislead the fit, so the sample's plain mean gets a trial too
            starts.append(self._settings(fits[0].sample_mean, starts[0].deviation, starts[0].prior_weight))
        trials = parallel_map(self._trial, starts)
        choice = -1 if advantage(trials[-1].misses, trials[0].misses) > 1 else 0
        # The trial is sharper than the pilot, and may place the grey scale better.
        sharper = fits[choice].refitted(trials[choice].image, self.prior)
        again = self._trial(self._start(sharper))
        if advantage(again.misses, trials[choice].misses) > 0.5:
            return again, sharper
        return trials[choice], fits[choice]

    def _walk(self, start: Trial, move: Callable[[Settings, int], Settings], needed: float) -> Trial:
        """Step along one setting for as long as each step is better by `needed` standard errors."""
        trials = parallel_map(lambda sign: self._trial(move(start.settings, sign)), (-1, 1))
        sign, candidate = min(zip((-1, 1), trials, strict=True), key=lambda pair: pair[1].misses.sum())
        best = start
        for moves in range(1, _REACH + 1):
            worthwhile = candidate.misses.sum() < (1 - _WORTHWHILE) * best.misses.sum()
            if not worthwhile or advantage(candidate.misses, best.misses) < needed:
                break
            best = candidate
            if moves < _REACH:
                candidate = self._trial(move(best.settings, sign))
        return best

    def _trial(self, settings: Settings) -> Trial:
        return self.evidence.trial(self.prior, settings)

    def _start(self, fit: GreyFit) -> Settings:
        deviation = self.gain * self.prior.grey_deviation if self.gain else fit.best()[1]
        return self._settings(fit.best_mean(deviation)[0], deviation, self.prior_weight or self.evidence.first_weight)

    def _reweighted(self, old: Settings, factor: float) -> Settings:
        return self._settings(old.mean, old.deviation, old.prior_weight * factor)

    def _regained(self, old: Settings, fit: GreyFit, factor: float) -> Settings:
        return self._settings(fit.best_mean(old.deviation * factor)[0], old.deviation * factor, old.prior_weight)

    def _settings(self, mean: float, deviation: float, weight: float) -> Settings:
        if self.offset is not None:
            mean = self.offset + deviation / self.prior.grey_deviation * self.prior.grey_mean
        chosen = self.evidence.settings(mean, deviation, weight)
        return replace(chosen, final_level=self.final_level or chosen.final_level)
