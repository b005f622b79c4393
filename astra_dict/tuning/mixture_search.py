"""Choosing a mixture's settings by short trial runs, judged on rays held out of them.

The default settings suit most scans, and a few hundred noisy rays are weak evidence. So a setting moves only when a
trial is better by several standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..priors.mixture import Mixture
from ..runtime.arrays import Array
from ..runtime.threads import parallel_map
from ..solvers.denoiser import denoiser_for
from ..solvers.mixture import MixtureSolver, Settings
from ..solvers.patch_filter import at_least, spread_corners
from ..solvers.problem import Problem
from ..solvers.tv import TotalVariation
from .grey import GreyFit, interior_patches, shows_air, texture_deviation
from .holdout import HoldOut, noise_pull
from .tv import search_weight

_PRIOR_WEIGHT = 0.6  # at the usual undersampling
_USUAL_PIXELS_A_VIEW = 8  # across the image
_TRIAL_ITERATIONS = 13
_TRIAL_CAUTION = 2.0  # a short run has less time to shed noise, and is at its best with this much more prior
_PILOT_STEPS = 8
_REACH = 4  # moves along one setting, at most
_WORTHWHILE = 0.02  # the share of the held-out error that a move must remove
_UNFAMILIAR = 0.05  # the share of a sample's patches that may fit no learned group


@dataclass(frozen=True)
class Trial:
    settings: Settings
    image: Array
    misses: Array  # weighted squares, one for each held-out ray

    @property
    def standard(self) -> Array:
        """The image in standard grey."""
        return (self.image - np.float32(self.settings.mean)) / np.float32(self.settings.deviation)


def advantage(misses: Array, others: Array) -> float:
    """By how many standard errors the first set of held-out misses is smaller than the second."""
    # Neighbouring rays share noise and image errors, so they count in groups.
    gains = np.add.reduceat(others - misses, np.arange(0, len(misses), 5))
    return float(gains.sum() / max(gains.std() * np.sqrt(len(gains)), 1e-300))


class Evidence:
    """A scan split into fitted and held-out rays, with the best total variation on it as pilot and as the mark."""

    def __init__(self, problem: Problem, noise: float) -> None:
        holdout, self.problem, self.noise = HoldOut(problem), problem, noise
        self.usable, self.tv_weight = holdout.usable, noise_pull(problem, noise)
        self.undersampling = float(np.sqrt(problem.projector.shape[1])) / len(problem.sinogram) / _USUAL_PIXELS_A_VIEW
        self.first_weight = _PRIOR_WEIGHT * float(np.clip(np.sqrt(self.undersampling), 0.4, 2))
        self._fitted = holdout.rest if holdout.usable else problem
        if holdout.usable:
            self.tv_weight = search_weight(holdout, self.tv_weight)[0]
        solver = TotalVariation(self._fitted, self.tv_weight)
        for _ in range(_PILOT_STEPS):
            solver.step()
        self.pilot = solver.image
        weights = problem.weighted(np.ones_like(problem.sinogram))
        self._held = weights > self._fitted.weighted(np.ones_like(weights))
        self._weights = weights[self._held]

    def misses(self, image: Array) -> Array:
        residual = (self.problem.projector.forward(image) - self.problem.sinogram)[self._held]
        return self._weights * np.square(residual, dtype=np.float64)

    def trial(self, prior: Mixture, settings: Settings) -> Trial:
        cautious = replace(settings, prior_weight=_TRIAL_CAUTION * settings.prior_weight)
        solver = MixtureSolver(self._fitted, denoiser_for(prior), cautious, _TRIAL_ITERATIONS)
        while not solver.converged:
            solver.step()
        return Trial(settings, solver.image, self.misses(solver.image))

    def first_trial(self, prior: Mixture) -> Trial:
        return self.trial(prior, self.settings(*self.grey_fits(prior)[0].best(), self.first_weight))

    def settings(self, mean: float, deviation: float, prior_weight: float) -> Settings:
        """With the final level that suits them: it rises slowly with a pixel's noise, and as views get fewer."""
        pixel_noise = self.noise**2 / noise_pull(self.problem, self.noise) / deviation
        level = 0.22 * (pixel_noise * self.undersampling * np.sqrt(prior_weight / _PRIOR_WEIGHT)) ** 0.25
        return Settings(self.noise, float(mean), float(deviation), prior_weight, float(np.clip(level, 0.03, 0.5)))

    def grey_fits(self, prior: Mixture) -> list[GreyFit]:
        """One to the whole pilot and, if only the scan shows air, one to the sample's interior."""
        deviation = texture_deviation(self.problem, prior, self.noise, self.pilot)
        whole = GreyFit(self.pilot, prior, deviation)
        if whole.has_outline and not shows_air(prior):
            return [whole, GreyFit(self.pilot, prior, deviation, outline=False)]
        return [whole]

    def lead_over_tv(self, trial: Trial) -> float:
        """In standard errors; negative if total variation predicts the held-out rays better."""
        return advantage(trial.misses, self.misses(self.pilot)) if self.usable else 0.0


def looks_unfamiliar(prior: Mixture, trial: Trial) -> bool:
    """Whether more of the sample fits no learned group than its outline and a few flaws would account for."""
    judge = denoiser_for(prior).filters[:2][-1]
    image = at_least(trial.standard, judge.side)
    corners = spread_corners(image.shape, judge.side, 40)
    inside = interior_patches(trial.image, judge.side, corners)
    return bool(inside.sum() >= 100 and judge.unfamiliar(image, 0.5, *corners)[inside].mean() > _UNFAMILIAR)


def choose_settings(
    evidence: Evidence,
    prior: Mixture,
    gain: float | None = None,
    offset: float | None = None,
    prior_weight: float | None = None,
    final_level: float | None = None,
) -> Trial:
    """The best trial. Values that are given stay as they are."""
    fits, first_weight = evidence.grey_fits(prior), prior_weight or evidence.first_weight
    denoiser_for(prior)  # made here, not by two trials at once

    def settings(mean: float, deviation: float, weight: float) -> Settings:
        if offset is not None:
            mean = offset + deviation / prior.grey_deviation * prior.grey_mean
        chosen = evidence.settings(mean, deviation, weight)
        return replace(chosen, final_level=final_level or chosen.final_level)

    def fitted(fit: GreyFit, deviation: float, weight: float) -> Settings:
        return settings(fit.best_mean(deviation)[0], deviation, weight)

    def reweighted(old: Settings, factor: float) -> Settings:
        return settings(old.mean, old.deviation, old.prior_weight * factor)

    starts = [fitted(fit, gain * prior.grey_deviation if gain else fit.best()[1], first_weight) for fit in fits]
    if not evidence.usable:
        return evidence.trial(prior, starts[0])
    if not fits[0].has_outline:  # a blurred pilot can mislead the fit, so the sample's plain mean gets a trial too
        starts.append(settings(fits[0].sample_mean, starts[0].deviation, first_weight))
    trials = parallel_map(lambda start: evidence.trial(prior, start), starts)
    choice = -1 if advantage(trials[-1].misses, trials[0].misses) > 1 else 0
    best, fit = trials[choice], fits[choice]
    # The trial is sharper than the pilot, and may place the grey scale better.
    sharper = fit.refitted(best.image, prior)
    other = evidence.trial(
        prior, fitted(sharper, gain * prior.grey_deviation if gain else sharper.best()[1], first_weight)
    )
    best, fit = (other, sharper) if advantage(other.misses, best.misses) > 0.5 else (best, fit)
    if prior_weight is None:
        best = _walk(evidence, prior, best, lambda old, sign: reweighted(old, 3.0**sign), 2)
    if gain is None:
        best = _walk(evidence, prior, best, lambda old, n: fitted(fit, old.deviation * 1.2**n, old.prior_weight), 1.5)
    rays, pixels = evidence.problem.projector.shape
    if rays >= pixels / 2:
        # With this many views, held-out rays speak for the whole image, and can judge how much detail it should keep.
        if final_level is None:
            best = _walk(
                evidence, prior, best, lambda old, sign: replace(old, final_level=old.final_level * 2**sign), 3
            )
    elif best.settings.prior_weight > first_weight:
        # Held-out rays lie in the measured views, where noise counts for more than it does in the whole image.
        best = replace(best, settings=reweighted(best.settings, 0.6))
    return best


def _walk(
    evidence: Evidence, prior: Mixture, start: Trial, move: Callable[[Settings, int], Settings], needed: float
) -> Trial:
    """Step along one setting for as long as each step is better by `needed` standard errors."""
    trials = parallel_map(lambda sign: evidence.trial(prior, move(start.settings, sign)), (-1, 1))
    sign, candidate = min(zip((-1, 1), trials, strict=True), key=lambda pair: pair[1].misses.sum())
    best = start
    for moves in range(1, _REACH + 1):
        worthwhile = candidate.misses.sum() < (1 - _WORTHWHILE) * best.misses.sum()
        if not worthwhile or advantage(candidate.misses, best.misses) < needed:
            break
        best = candidate
        if moves < _REACH:
            candidate = evidence.trial(prior, move(best.settings, sign))
    return best
