"""Choosing a mixture's settings by short trial runs, judged on rays held out of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..priors.mixture import Mixture
from ..runtime.arrays import Array
from ..runtime.threads import parallel_map
from ..solvers.denoiser import denoiser_for
from ..solvers.mixture import MixtureSolver, Settings
from ..solvers.problem import Problem
from ..solvers.tv import TotalVariation
from .grey import GreyFit, texture_deviation
from .holdout import HoldOut, noise_pull
from .tv import search_weight

TRIAL_ITERATIONS = 14
_PILOT_STEPS = 10
_REACH = 4  # moves along one setting, at most
TRACE = None


@dataclass(frozen=True)
class Trial:
    settings: Settings
    image: Array
    misses: Array  # weighted squares, one for each held-out ray


def advantage(misses: Array, others: Array) -> float:
    """By how many standard errors the first set of held-out misses is smaller than the second."""
    # Neighbouring rays share noise and image errors, so they count in groups.
    gains = np.add.reduceat(others - misses, np.arange(0, len(misses), 5))
    return float(gains.sum() / max(gains.std() * np.sqrt(len(gains)), 1e-300))


class Evidence:
    """A scan split into fitted and held-out rays, with the best total variation on it as pilot and as the mark."""

    def __init__(self, problem: Problem, noise: float) -> None:
        holdout, self.noise = HoldOut(problem), noise
        self.usable, self.tv_weight = holdout.usable, noise_pull(problem, noise)
        self._problem, self._fitted = problem, holdout.rest if holdout.usable else problem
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
        residual = (self._problem.projector.forward(image) - self._problem.sinogram)[self._held]
        return self._weights * np.square(residual, dtype=np.float64)

    def trial(self, prior: Mixture, settings: Settings) -> Trial:
        solver = MixtureSolver(self._fitted, denoiser_for(prior), settings, TRIAL_ITERATIONS)
        while not solver.converged:
            solver.step()
        trial = Trial(settings, solver.image, self.misses(solver.image))
        if TRACE: TRACE(trial)
        return trial

    def prior_is_wrong(self, prior: Mixture, trial: Trial) -> bool:
        return self.usable and advantage(self.misses(self.pilot), trial.misses) > 2

    def grey_fit(self, prior: Mixture) -> GreyFit:
        return GreyFit(self.pilot, prior, texture_deviation(self._problem, prior, self.noise, self.pilot))


def walk(evidence: Evidence, prior: Mixture, start: Trial, move: Callable[[Settings, float], Settings], needed: float) -> Trial:
    """Step along one setting for as long as each step is clearly better; noise alone leaves it where it is."""
    trials = parallel_map(lambda sign: evidence.trial(prior, move(start.settings, sign)), (-1, 1))
    sign, candidate = min(zip((-1, 1), trials, strict=True), key=lambda pair: pair[1].misses.sum())
    best = start
    for moves in range(1, _REACH + 1):
        if advantage(candidate.misses, best.misses) < needed:
            break
        best = candidate
        if moves < _REACH:
            candidate = evidence.trial(prior, move(best.settings, sign))
    return best


def choose_settings(
    evidence: Evidence,
    prior: Mixture,
    gain: float | None = None,
    offset: float | None = None,
    prior_weight: float | None = None,
    final_level: float | None = None,
) -> Trial:
    """The best trial, from a start that suits most scans. Values that are given stay as they are."""
    fit = evidence.grey_fit(prior)

    def with_deviation(settings: Settings, deviation: float) -> Settings:
        if offset is None:
            return replace(settings, deviation=deviation, mean=fit.best_mean(deviation)[0])
        return replace(settings, deviation=deviation, mean=offset + deviation / prior.grey_deviation * prior.grey_mean)

    start = Settings(evidence.noise, 0.0, 1.0, prior_weight or Settings.prior_weight, final_level or Settings.final_level)
    best = evidence.trial(prior, with_deviation(start, gain * prior.grey_deviation if gain else fit.best()[1]))
    if evidence.usable and prior_weight is None:
        best = walk(evidence, prior, best, lambda s, sign: replace(s, prior_weight=s.prior_weight * 2.5**sign), 2.5)
    if evidence.usable and gain is None:
        best = walk(evidence, prior, best, lambda s, sign: with_deviation(s, s.deviation * 1.25**sign), 1.5)
    if evidence.usable and final_level is None:
        best = walk(evidence, prior, best, lambda s, sign: replace(s, final_level=s.final_level * 2 ** (sign / 2)), 3)
    return best
