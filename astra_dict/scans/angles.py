"""Angles: their unit, the arc that they cover, and evenly spread subsets."""

import numpy as np

from ..formats.angle_list import AngleList, AnglesError
from ..runtime.arrays import Array

TURN = 2 * np.pi
_GOLDEN_STEPS = np.pi * np.outer([1, 2], [0.381966, 0.618034])  # such scans run to many turns


def to_radians(angles: AngleList, unit: str | None) -> tuple[Array, str]:
    """The angles in radians, and words for how their unit was settled. ``unit`` is the user's, and wins."""
    values = np.asarray(angles.values, np.float64)
    if not np.isfinite(values).all():
        raise AnglesError(f"The angles in {angles.origin} include NaN or infinity. Give others with --angles.")
    span = float(np.ptp(values))
    if span == 0:
        raise AnglesError(f"All angles in {angles.origin} are {values[0]:g}. Give the true ones with --angles.")
    how = "as given"
    if unit is None:
        is_golden = np.isclose(np.median(np.abs(np.diff(values))), _GOLDEN_STEPS, atol=1e-3).any()
        looks_like_radians = span <= 1.05 * TURN or is_golden
        looks_like_degrees = span > 2.05 * TURN and not is_golden
        if (angles.unit == "degrees" and looks_like_radians) or (angles.unit == "radians" and looks_like_degrees):
            raise AnglesError(
                f"The angles in {angles.origin} should be {angles.unit}, yet they span {span:.4g}. "
                "Say which they are with --angle-unit degrees or --angle-unit radians."
            )
        unit = angles.unit or ("radians" if looks_like_radians else "degrees")
        how = "" if angles.unit else "guessed; override with --angle-unit"
    return np.deg2rad(values) if unit == "degrees" else values, f"in {unit}, {how}" if how else f"in {unit}"


def covered_arc(angles: Array) -> tuple[float, float, float]:
    """Where the views start on the circle, the arc from there to the last one, and their usual step."""
    ordered = np.sort(angles % TURN)
    gaps = np.diff(ordered, append=ordered[0] + TURN)
    widest = int(np.argmax(gaps))
    inner = np.delete(gaps, widest)
    inner = inner[inner > 1e-5]
    step = float(np.median(inner)) if len(inner) else 0.0
    start = angles[0] if gaps[widest] < 1.5 * step else ordered[(widest + 1) % len(ordered)]
    return float(start), float(TURN - gaps[widest]), step


def is_full_turn(angles: Array) -> bool:
    _, arc, step = covered_arc(angles)
    return bool(arc > 1.4 * np.pi and TURN - arc <= max(3 * step, 0.1))


def separation(first: Array, second: Array | float, period: float) -> Array:
    """The signed difference of angles that repeat with this period."""
    return (first - second + period / 2) % period - period / 2


def spread_views(angles: Array, count: int) -> Array:
    """The indices, in order, of ``count`` views whose directions are spread evenly.

    Opposite views see the same rays, so on a full turn the views alternate between its halves and none faces another.
    """
    start, arc, step = covered_arc(angles)
    if arc + 1.5 * step < np.pi:
        targets = np.linspace(0, arc, count)
    else:
        order = np.arange(count)
        targets = order * np.pi / count + (np.pi * (order % 2) if is_full_turn(angles) else 0)
    free = np.ones(len(angles), bool)
    for target in start + targets:
        distance = np.abs(separation(angles, target, TURN)).round(9)
        free[np.argmin(np.where(free, distance, np.inf))] = False
    return np.flatnonzero(~free)


def describe_angles(angles: Array) -> str:
    _, arc, step = covered_arc(angles)
    steps = np.diff(np.sort(angles))
    traits = ["a full turn"] if is_full_turn(angles) else ["a limited arc"] if arc + 2 * step < 0.95 * np.pi else []
    if np.ptp(steps) > 0.25 * np.mean(steps):
        traits.append("unevenly spaced")
    first, last = np.rad2deg([angles.min(), angles.max()])
    return ", ".join([f"{len(angles)} from {first:.6g} to {last:.6g} degrees", *traits])
