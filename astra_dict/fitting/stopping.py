"""When a convex solver has converged, or has failed to."""

import math

# Float32 cannot resolve objectives below this share of the empty image's.
_RESOLUTION = 1e-7
_FEWEST_STEPS = 8
_DIVERGED = 1e4


class StoppingRule:
    """Converged once the objective has stayed within half the relative `tolerance` over the last third of all steps.

    If the distance to the optimum falls at least as fast as 1 / steps, as it does for these methods, it is then within
    the tolerance. A rule on one step's change would instead stop any solver that is merely slow.
    """

    def __init__(self, tolerance: float, empty_objective: float) -> None:
        self.converged = False
        self._tolerance, self._empty_objective = tolerance, empty_objective
        self._history: list[float] = []

    def record(self, objective: float) -> float:
        """Note a step's objective, and hand it back."""
        self._history.append(objective)
        steps = len(self._history)
        if not math.isfinite(objective) or objective > _DIVERGED * max(self._empty_objective, self._history[0]):
            raise ValueError(
                "the solver diverged, which happens when the back projection is far from the transpose of the "
                "projection; use pixels no finer than the detector's, or a Projector with device='cpu'"
            )
        allowed = self._tolerance / 2 * max(objective, _RESOLUTION * self._empty_objective)
        first = 2 * (steps - 1) // 3
        self.converged = steps >= _FEWEST_STEPS and abs(self._history[first] - objective) <= allowed
        if self.converged:
            self.converged = max(self._history[first:]) - min(self._history[first:]) <= allowed
        return objective
