"""The weight of total variation, from the data."""

from typing import Any

from ..fitting.holdout import HoldOut, noise_pull, search
from ..fitting.noise import estimate_noise
from ..fitting.problem import Problem
from ..runtime.checks import positive_number
from .tv import TotalVariation

# Steps for each candidate, which carries on from the last. The first starts cold and gets as many again.
_TRIAL_STEPS = 6


def prepare_tv(
    problem: Problem, *, weight: float | None = None, strength: float = 1.0, tolerance: float = 1e-3
) -> tuple[TotalVariation, dict[str, Any]]:
    """A solver, and the parameters that make it again without a search."""
    strength, tolerance = positive_number(strength, "strength"), positive_number(tolerance, "tolerance", zero=True)
    weight = choose_weight(problem) if weight is None else positive_number(weight, "weight", zero=True)
    weight *= strength
    return TotalVariation(problem, weight, tolerance=tolerance), {"weight": weight, "tolerance": tolerance}


def choose_weight(problem: Problem) -> float:
    """The weight that best predicts held-out rays, or for a scan too small to spare any, the noise's pull."""
    holdout = HoldOut(problem)
    guess = noise_pull(problem, estimate_noise(problem))
    return search_weight(holdout, guess)[0] if holdout.usable else guess


def search_weight(holdout: HoldOut, guess: float) -> tuple[float, float]:
    """The best weight near a guess, and its error on the held-out rays: the mark for other priors to beat."""
    solver = TotalVariation(holdout.rest, 2 * guess)

    def error(weight: float) -> float:
        solver.restart(weight)
        for _ in range(_TRIAL_STEPS):
            solver.step()
        return holdout.error(solver.image)

    error(2 * guess)
    return search(error, guess, factor=2, reach=6)
