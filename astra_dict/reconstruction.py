"""One slice, one call."""

from typing import Any

from .inputs import make_problem
from .result import Run


def reconstruct(
    sinogram,
    geometry,
    prior,
    *,
    size=None,
    center=None,
    weights=None,
    strength=1.0,
    iterations=None,
    callback=None,
    progress=False,
    **parameters: Any,
):
    from .runtime.threads import serial_blas
    from .tuning.dictionary import prepare_dictionary

    problem = make_problem(sinogram, geometry, size, center, weights)
    with serial_blas():
        solver, chosen = prepare_dictionary(problem, prior, strength=strength, **parameters)
    return Run(problem, solver, chosen).finish(iterations, callback, progress)
