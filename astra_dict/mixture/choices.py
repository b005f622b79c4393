"""From a caller's options to a solver for the mixture."""

import warnings
from typing import Any

from ..classical.choices import prepare_tv
from ..fitting.noise import estimate_noise
from ..fitting.problem import Problem
from ..fitting.protocol import Solver
from ..runtime.checks import finite_number, one_of, positive_number
from ..runtime.memory import require_memory
from .denoiser import denoiser_for
from .evidence import Evidence, unfamiliar_share
from .learning import reposed
from .pose import choose_pose
from .prior import Mixture
from .search import Search
from .solver import MixtureSolver, Settings

_SCALES = (0.25, 4.0)
_BYTES_PER_PIXEL = 200
_CLEAR_LEAD = 4  # standard errors on the held-out rays


def prepare_mixture(
    problem: Problem,
    prior: Mixture,
    *,
    strength: float = 1.0,
    noise: float | None = None,
    gain: float | None = None,
    offset: float | None = None,
    prior_weight: float | None = None,
    final_level: float | None = None,
    scale: float | str = 1.0,
    rotation: float | str = 0.0,
    tv_weight: float | None = None,
) -> tuple[Solver, dict[str, Any]]:
    """A solver, and the parameters that make it again without a search.

    Parameters
    ----------
    strength : float
        Multiplies `prior_weight`, and its root `final_level`, whether given or chosen.
    noise : float, optional
        The standard deviation of a ray of weight 1.
    gain, offset : float, optional
        The image's grey is ``gain * training grey + offset``.
    prior_weight : float, optional
        The prior's weight against the data, unit-free; 1 suits white noise.
    final_level : float, optional
        The last noise level of the denoiser, in standard deviations of the training images.
    scale : float or "auto"
        The training images' pixel size over this image's: how far to magnify them.
    rotation : float or "auto"
        Radians by which to turn the training images, anticlockwise.
    tv_weight : float, optional
        Set the prior aside and use total variation with this weight, as the search does when the prior is wrong.
    """
    if tv_weight is not None:
        return _total_variation(problem, positive_number(tv_weight, "tv_weight", zero=True), strength)
    strength = positive_number(strength, "strength")
    noise = estimate_noise(problem) if noise is None else positive_number(noise, "noise")
    given = {"gain": gain, "offset": offset, "prior_weight": prior_weight, "final_level": final_level}
    chosen = {
        name: finite_number(value, name) if name == "offset" else positive_number(value, name)
        for name, value in given.items()
        if value is not None
    }
    pose = _scale(scale), _auto_or_number(rotation, "rotation")
    require_memory(_BYTES_PER_PIXEL * problem.projector.shape[1], "this image", "pass a smaller size, or bin the data")

    if len(chosen) < 4 and not problem.weighted(problem.sinogram).any():
        return _total_variation(problem, 0.0, strength)  # an empty scan has no grey scale to match

    evidence = Evidence(problem, noise) if len(chosen) < 4 or None in pose else None
    scale, rotation = choose_pose(evidence, prior, *pose) if evidence and None in pose else pose  # type: ignore[assignment]
    prior = reposed(prior, float(scale), float(rotation))
    if evidence and len(chosen) < 4:
        trial = Search(evidence, prior, **chosen).best_trial()
        if _sets_aside(evidence.lead_over_tv(trial), unfamiliar_share(prior, trial)):
            return _total_variation(problem, evidence.tv_weight, strength)
        chosen = _in_training_units(trial.settings, prior) | chosen
    chosen["prior_weight"] *= strength
    chosen["final_level"] *= strength**0.5
    # Built from the reported numbers, so that passing them back gives the same image to the last bit.
    mean, deviation = chosen["offset"] + chosen["gain"] * prior.grey_mean, chosen["gain"] * prior.grey_deviation
    settings = Settings(noise, mean, deviation, chosen["prior_weight"], chosen["final_level"])
    solver = MixtureSolver(problem, denoiser_for(prior), settings)
    return solver, {"noise": noise, **chosen, "scale": scale, "rotation": rotation}


def _sets_aside(lead: float, unfamiliar: float) -> bool:
    """Warn of a wrong prior, and say whether to drop it. The stranger the image, the more it has to lead TV by."""
    needed = _CLEAR_LEAD if unfamiliar > 0.3 else 0 if unfamiliar > 0.05 else -2
    if lead < needed:
        finding = "it shows no clear gain on held-out rays, so total variation was used instead"
    elif unfamiliar > 0.05 and lead < _CLEAR_LEAD:
        finding = f"{unfamiliar:.0%} of the sample resembles nothing in the training images, so expect little gain"
    else:
        return False
    warnings.warn(
        f"the prior does not fit this scan: {finding}; learn from images of a similar sample, "
        "or try scale='auto' and rotation='auto'",
        stacklevel=5,
    )
    return lead < needed


def _in_training_units(settings: Settings, prior: Mixture) -> dict[str, float]:
    gain = settings.deviation / prior.grey_deviation
    offset = settings.mean - gain * prior.grey_mean
    return {"gain": gain, "offset": offset, "prior_weight": settings.prior_weight, "final_level": settings.final_level}


def _total_variation(problem: Problem, weight: float, strength: float) -> tuple[Solver, dict[str, Any]]:
    solver, parameters = prepare_tv(problem, weight=weight, strength=strength)
    return solver, {"tv_weight": parameters["weight"]}


def _auto_or_number(value: float | str, name: str) -> float | None:
    if isinstance(value, str):
        one_of(value, f"{name}, if not a number,", ("auto",))
        return None
    return finite_number(value, name)


def _scale(value: float | str) -> float | None:
    scale = _auto_or_number(value, "scale")
    if scale is not None and not _SCALES[0] <= scale <= _SCALES[1]:
        raise ValueError(
            f"scale is {scale:g} and must lie from {_SCALES[0]} to {_SCALES[1]}; it is the training images' pixel "
            "size over this image's, so resample the training images if they differ by more"
        )
    return scale
