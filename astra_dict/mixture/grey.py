"""Matching a mixture's standard grey to the scan: the image is ``mean + deviation * standard grey``.

Nothing here reads the training images' own units, so their grey window and the sinogram's unit cannot matter.
"""

import numpy as np
from scipy import ndimage

from ..fitting.problem import Problem
from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import parallel_map
from .air import filled_share, interior_patches
from .gaussians import density_table, first_given_rest, log_densities
from .patch_grid import at_least, extract, spread_corners
from .prior import Mixture
from .spectra import scan_spectrum

_BAND = (1.0, 4.0)  # widths in pixels of the two Gaussian blurs whose difference measures texture
_TEXTURE_BIAS = 1.35  # makes up for the texture that goes with the blurred pilot, and for `GreyFit` erring low
_LEADING = 12  # coordinates of a patch that few views still show
_LEVEL = 0.3  # how closely they show them, in standard grey
_SHADING = 0.1  # and how closely a patch's grey level
_PATCHES_A_SIDE, _FEWEST_PATCHES = 26, 25
_MEAN_STEP, _MEAN_REACH = 0.03, 100  # in deviations, and in steps
_MEAN_PULL, _DEVIATION_PULL = 0.2, 1.0  # log likelihood a patch, for a deviation and an octave, squared
_AIR_DENSITY = (1.0, 10.0)  # with and without air in the training images: below a flat phase's own, and as high
_STRAY = 0.01  # density of a grey level that follows no group, per unit of standard grey


def texture_deviation(problem: Problem, prior: Mixture, noise: float, pilot: Array) -> float:
    """A first deviation: the one that gives the training tiles as much texture as the sinogram shows.

    What a blurred pilot image explains is taken off first, and with it most of the sample's outline.
    """
    frequencies, power, noise_power = scan_spectrum(problem, ndimage.gaussian_filter(pilot, _BAND[1]), noise)
    fine, coarse = (np.exp(-2 * (np.pi * width * frequencies) ** 2) for width in _BAND)
    band = frequencies * (fine - coarse) ** 2
    energy = max(band @ (power - noise_power), 0.1 * noise_power * max(band.sum(), 1e-3))
    energy *= 2 * np.pi * problem.projector.ray_spacing / np.prod(problem.projector.pixel_size) ** 1.5
    area = filled_share(pilot) * pilot.size
    return _TEXTURE_BIAS * float(np.sqrt(energy / area / _training_texture(prior)))


def _training_texture(prior: Mixture) -> float:
    """The mean energy a pixel in the band, without the strongest few blocks: a rim or a holder is not typical."""
    energies = []
    for tile in prior.tiles[:8]:
        known = np.float32(~np.isnan(tile))
        blurs = [
            ndimage.gaussian_filter(np.nan_to_num(tile), w) / np.maximum(ndimage.gaussian_filter(known, w), 1e-6)
            for w in _BAND
        ]
        energies.append(ndimage.uniform_filter(known * (blurs[0] - blurs[1]) ** 2, 32)[known > 0][::37])
    energy = np.concatenate(energies)
    return max(float(np.minimum(energy, np.percentile(energy, 90)).mean()), 1e-4)


class GreyFit:
    """How well the grey levels of an image's patches agree with what their shapes predict.

    Shapes alone would favour too small a deviation, since a reconstruction is smoother than the sample. Grey levels
    are well measured, and settle both numbers wherever the sample has more than one phase.
    """

    def __init__(
        self, image: Array, prior: Mixture, deviation: float, trained_on_air: bool, outline: bool = True
    ) -> None:
        """Without `outline`, air and the sample's edge are left out, as suits training images that show neither."""
        self._model, self._unit, self._filled = prior.models[:2][-1], deviation, filled_share(image)
        self._trained_on_air, self._outline = trained_on_air, outline
        model, side = self._model, self._model.patch_size
        standard = at_least(image, side) / np.float32(deviation)
        corners = spread_corners(standard.shape, side, _PATCHES_A_SIDE)
        self._points = extract(standard, side, *corners) @ model.basis[:, :_LEADING]
        inside = interior_patches(image, side, corners)
        self.has_outline = bool(inside.sum() >= _FEWEST_PATCHES and not inside.all())
        self.sample_mean = deviation * float(self._points[inside if self.has_outline else ..., 0].mean()) / side
        if self.has_outline and not outline:
            self._points, self._filled = self._points[inside], 1.0
        self._covariances = model.covariances[:, :_LEADING, :_LEADING]
        # Shape that the image has smoothed away counts as noise, or a blurred image would pass for a flat phase.
        expected = model.weights @ (np.einsum("kaa->ka", self._covariances) + model.means[:, :_LEADING] ** 2)
        self._lost = np.maximum(expected - np.mean(self._points**2, axis=0) / self._filled, 0)
        self._lost[0] = 0
        # Air that the training images lack needs no group, or it would be matched to their flattest phase.
        self._background = _STRAY + _AIR_DENSITY[not trained_on_air] * np.exp(
            -0.5 * (self._points[:, 0] / side / _SHADING) ** 2
        )

    def refitted(self, image: Array, prior: Mixture) -> "GreyFit":
        return GreyFit(image, prior, self._unit, self._trained_on_air, self._outline)

    def best_mean(self, deviation: float) -> tuple[float, float]:
        """The likeliest mean at this deviation, and its log likelihood a patch."""
        model, side, lead, ratio = self._model, self._model.patch_size, self._points.shape[1], deviation / self._unit
        covariances = self._covariances + np.diag((_LEVEL**2 + self._lost) / ratio**2)
        precisions = np.linalg.inv(covariances[:, 1:, 1:])
        constants = np.log(model.weights) + np.linalg.slogdet(precisions)[1] / 2
        points = self._points / np.float32(ratio)
        scores = log_densities(points, 1, lead, density_table(model.means[:, 1:lead], precisions, constants))
        shares = np.exp(scores - scores.max(1, keepdims=True))
        shares /= shares.sum(1, keepdims=True)
        surprise, variances = first_given_rest(covariances, precisions)
        spreads = np.hypot(np.sqrt(variances) / side, _SHADING / ratio)
        votes = (points @ surprise.T - (surprise * model.means[:, :lead]).sum(1)) / side - self.sample_mean / deviation
        likelihoods = _tally(votes, shares / ratio, spreads, self._background)
        likelihoods -= _MEAN_PULL * (_MEAN_STEP * np.arange(-_MEAN_REACH, _MEAN_REACH + 1)) ** 2
        best = int(likelihoods.argmax())
        return self.sample_mean + deviation * _MEAN_STEP * (best - _MEAN_REACH), float(likelihoods[best])

    def best(self) -> tuple[float, float]:
        """The likeliest mean and deviation, held near the `texture_deviation` that the fit was made with."""
        lowest = np.log2(self._filled) / 2  # where that would lie if the training images held as much air
        octaves = np.arange(lowest - 1, 1, 0.1)
        fits = parallel_map(self.best_mean, self._unit * 2**octaves)
        scores = [fit[1] for fit in fits] - _DEVIATION_PULL * (octaves - np.clip(octaves, lowest, 0)) ** 2
        best = int(np.argmax(scores))
        return fits[best][0], float(self._unit * 2 ** octaves[best])


@kernel
def _tally(votes: Array, shares: Array, spreads: Array, background: Array) -> Array:
    """The mean log likelihood of each mean on the grid, given each patch's vote under each group."""
    count = 2 * _MEAN_REACH + 1
    total, product, density = np.zeros(count), np.ones(count), np.empty(count)
    for i in range(len(votes)):
        density[:] = background[i]
        for k in range(len(spreads)):
            if shares[i, k] > 0.003:
                middle, width = votes[i, k] / _MEAN_STEP + _MEAN_REACH, spreads[k] / _MEAN_STEP
                first, last = max(0, int(middle - 3.5 * width)), min(count, int(middle + 3.5 * width) + 2)
                # A Gaussian on a grid, by recurrence: exponentials and logarithms would take most of the time.
                value = shares[i, k] / spreads[k] * np.exp(-0.5 * ((first - middle) / width) ** 2)
                ratio, bend = np.exp(min((middle - first - 0.5) / width**2, 50)), np.exp(-1 / width**2)
                for j in range(first, last):
                    density[j] += value
                    value *= ratio
                    ratio *= bend
        product *= density
        if i % 32 == 31 or i == len(votes) - 1:
            total += np.log(product)
            product[:] = 1
    return total / len(votes)
