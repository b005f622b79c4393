"""Finding single readings that are far too bright or too dark.

A sample has fine detail too, so a reading that stands out from its row is kept if anything bears it out: the rows above
and below, a like feature on a track through the nearest views, detail as strong around it, or the view's sum, which is
the same from every side.
"""

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array
from .angles import TURN, separation
from .defects import SIGMA_PER_MAD

HALO = 3  # rows on either side that the search looks at
_BESIDE, _ABOVE_AND_BELOW = (
    (-4, -2, 2, 4),
    (-HALO, -2, 2, HALO),
)  # not the next pixels, which a zinger often strikes too
_AROUND = np.array([*range(-9, -1), *range(2, 10)])
_FAINTEST = 0.08  # of the sample's contrast
_ECHO = 0.3  # the share of a feature's height that must show in the nearest views
_MOST_AT_ONCE = 4096


def find_zingers(attenuation: Array, row: int, angles: Array, is_logarithm: bool, use_rows: bool) -> Array:
    """The (views, columns) of one row of finite (views, rows, columns). ``is_logarithm`` tells photon noise."""
    own = np.ascontiguousarray(attenuation[:, row])
    if len(own) < 3 or own.shape[1] <= max(_BESIDE):
        return np.zeros(own.shape, bool)
    beside = _neighbours(own, _BESIDE)
    low, high = _middle_two(beside)
    usual = np.clip(own, low, high)
    excess = own - usual
    some = np.s_[:: max(1, len(own) // 64), ::3]
    contrast = float(np.ptp(np.percentile(low[some], [2, 98])))
    shape = np.exp(np.clip(low + high, -4, 40) / 4) if is_logarithm else np.ones_like(own)
    noise = shape * np.float32(
        SIGMA_PER_MAD / np.sqrt(2) * np.median(np.abs(own[some] - beside[2][some]) / shape[some])
    )
    least = np.maximum((4 if use_rows else 5) * noise, np.float32(_FAINTEST * contrast))
    nearest = _NearestViews(angles, own.shape[1])

    at = np.nonzero(np.abs(excess) > least)
    height, sign = np.abs(excess[at]), np.sign(excess[at])
    # The logarithm stretches a chance shortfall of photons, which on the scale of their square root it is not.
    is_lone = (np.where(sign > 0, -2 * np.expm1(-height / 2), height) if is_logarithm else height) > 0.75 * least[at]
    is_lone &= height > 2.5 * nearest.detail(excess, at)
    is_upright = np.zeros_like(is_lone)
    if use_rows:
        rows = _neighbours(np.arange(attenuation.shape[1]), _ABOVE_AND_BELOW)
        above = np.sort([sign * attenuation[at[0], others[row], at[1]] for others in rows], 0)
        # A track may strike two of the four.
        is_upright = sign * own[at] - above[1] < 0.5 * height
    found, doubtful = np.zeros(own.shape, bool), np.zeros(own.shape, bool)
    # Where zingers are many, some line up by chance. No pore is as bright as these.
    could_be_real = is_lone & (is_upright | (sign > 0) | ((height < 0.5 * contrast) & (own[at] > -least[at])))
    is_lone[could_be_real] = ~nearest.show(excess, (at[0][could_be_real], at[1][could_be_real]))
    found[at], doubtful[at] = is_lone & ~is_upright, is_lone & is_upright

    # A blot that is too wide to stand out from its neighbours still leaves the range of its view.
    ordered = np.sort(own[:, :: max(1, own.shape[1] // 64)])
    floor, ceiling = (ordered[:, [int(share * ordered.shape[1])]] for share in (0.1, 0.9))
    beyond = own - np.clip(own, np.minimum(floor, 0), np.maximum(ceiling, 0))
    at = np.nonzero(np.abs(beyond) > np.maximum(2 * least, np.float32(0.25 * contrast)))
    is_lone = (beyond[at] < 0) | (beyond[at] > contrast)
    is_lone[is_lone] = ~nearest.show(beyond, (at[0][is_lone], at[1][is_lone]))
    at = at[0][is_lone], at[1][is_lone]
    doubtful[at] = True
    excess[at] = np.where(np.abs(beyond[at]) > np.abs(excess[at]), beyond[at], excess[at])

    if not (found.any() or doubtful.any()):
        return found
    verdict = _verdict_of_sums(own, np.where(found | doubtful, excess, 0))[:, None]
    found = (found & (verdict >= 0)) | (doubtful & (verdict > 0))
    found[at] |= beyond[at] < 0  # nothing in a sample makes a ray much brighter than the open beam
    return _with_fringes(found, excess, least / 2)


class _NearestViews:
    """For each view, the two others at the nearest angles."""

    def __init__(self, angles: Array, columns: int) -> None:
        order = np.argsort(angles % TURN, kind="stable")
        place = np.argsort(order)
        # The circle is closed, so at the ends of an arc the nearest lie on one side.
        steps = [-1, 1, -2, 2][: min(4, len(angles) - 1)]
        others = order[(place[:, None] + steps) % len(angles)]
        turns = separation(angles[others], angles[:, None], TURN)
        closest = np.argsort(np.abs(turns).round(9), axis=1, kind="stable")[:, :2]
        self._views, self._turns = (np.take_along_axis(values, closest, 1) for values in (others, turns))
        self._columns = columns

    def detail(self, excess: Array, at: tuple[Array, ...]) -> Array:
        """How far the readings around each of these stand out, in its own view and the nearest."""
        views = np.column_stack([at[0], self._views[at[0]]])
        columns = np.clip(at[1][:, None] + _AROUND, 0, self._columns - 1)
        around = np.abs(excess[views[:, :, None], columns[:, None]]).reshape(len(views), 3 * len(_AROUND))
        return np.sort(around)[:, -6]

    def show(self, excess: Array, at: tuple[Array, ...]) -> Array:
        """Whether both nearest views have a like excess where a point of the sample could have moved to."""
        shown = np.zeros(len(at[0]), bool)
        if not len(shown):
            return shown
        radius = 0.6 * self._columns
        step = min(float(np.median(np.abs(self._turns).max(1))), 1.0)
        speeds = np.linspace(-radius, radius, 2 * int(radius * step) + 3)
        # The track curves about the axis, which is taken to lie within a fifth of the detector from its middle.
        middle, bend = (self._columns - 1) / 2, int(0.2 * self._columns * (1 - np.cos(step)) + 1.5)
        for sign in (1, -1):
            chosen = np.flatnonzero(sign * excess[at] > 0)
            if not len(chosen):
                continue
            views, which = np.unique(self._views[at[0][chosen]], return_inverse=True)
            peaks = ndimage.maximum_filter1d(sign * excess[views], 2 * bend + 1)
            # A point that has left the detector is not missed, provided that the other view shows it.
            peaks = np.pad(peaks, [(0, 0), (1, 1)], constant_values=np.nan)
            for start in range(0, len(chosen), _MOST_AT_ONCE):
                part = np.s_[start : start + _MOST_AT_ONCE]
                view, column = at[0][chosen[part]], at[1][chosen[part]]
                turns = self._turns[view, :, None]
                moved = middle + (column[:, None, None] - middle) * np.cos(turns) + speeds * np.sin(turns)
                echoes = peaks[
                    which.reshape(-1, 2)[part, :, None], np.clip(moved + 1.5, 0, self._columns + 1).astype(int)
                ]
                both = np.fmin(echoes[:, 0], echoes[:, 1])
                shown[chosen[part]] = (both > _ECHO * np.abs(excess[view, column])[:, None]).any(1)
        return shown


def _verdict_of_sums(sinogram: Array, suspect: Array) -> Array:
    """For each view: 1 if its sum agrees with the others' only without ``suspect``, -1 if only with it, and else 0."""
    with_it = sinogram.sum(1, dtype=np.float64)
    without = with_it - suspect.sum(1, dtype=np.float64)
    usual = np.median(without)
    with_it, without = np.abs(with_it - usual), np.abs(without - usual)
    scatter = 4 * SIGMA_PER_MAD * np.median(without)
    return (with_it > np.maximum(scatter, 2 * without)).astype(int) - (without > np.maximum(scatter, 2 * with_it))


def _with_fringes(found: Array, excess: Array, least: Array) -> Array:
    """A zinger spills into the pixels beside it."""
    views, columns = np.nonzero(found)
    for offset in (-1, 1):
        at = views, np.clip(columns + offset, 0, found.shape[1] - 1)
        found[at] |= np.sign(excess[views, columns]) * excess[at] > least[at]
    return found


def _middle_two(neighbours: list[Array]) -> tuple[Array, Array]:
    """The second and third lowest of four, which follow edges and ignore one zinger."""
    a, b, c, d = neighbours
    first, second = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.minimum(first, second), np.maximum(first, second)


def _neighbours(values: Array, offsets: tuple[int, ...]) -> list[Array]:
    """The values shifted along the last axis by each offset, mirrored at its ends."""
    reach, length = max(map(abs, offsets)), values.shape[-1]
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], "reflect")
    return [padded[..., reach + offset : reach + offset + length] for offset in offsets]
