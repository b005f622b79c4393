"""What a scan's numbers are, and what value air has in them. Arrays are (views, rows, columns), and finite."""

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array

KINDS = ("counts", "transmission", "line-integrals")


def guess_kind(sample: Array, has_flats: bool, is_integer: bool, is_tilt_series: bool) -> tuple[str, str]:
    """The kind of values and the evidence for it. With flats, ``sample`` has been divided by them."""
    low, high = np.percentile(sample, [0.5, 99.5])
    profile = sample.mean((0, 1))
    band = max(1, len(profile) // 25)
    edges = np.array([profile[:band].mean(), profile[-band:].mean()])
    inner = profile[len(profile) // 5 : len(profile) - len(profile) // 5]
    contrast = high - low
    darker_inside = edges.max() - inner.mean() > 0.03 * contrast and edges.min() > inner.min()
    brighter_inside = inner.mean() - edges.min() > 0.03 * contrast and edges.max() < inner.max()
    if darker_inside and brighter_inside:  # the sample covers one end of the detector
        darker_inside = brighter_inside = False
    starts_at_zero = bool(np.abs(edges).min() < 0.1 * contrast and np.abs(edges).min() < 0.5 * inner.mean())
    is_positive = low > -0.1 * contrast and high > 0
    if has_flats:
        if high > 1e-3 and is_positive and not (starts_at_zero and brighter_inside and not is_integer):
            return "counts", "there are flats"
        problem = "they do not fit the flats and darks, and may have been normalised already"
    elif darker_inside and is_positive and not starts_at_zero:
        kind = "counts" if is_integer or high > 2 else "transmission"
        return kind, f"the sample is darker than its surroundings, and the values reach {high:.3g}"
    elif starts_at_zero and inner.mean() > 0 and not _is_framed(profile, is_integer or high > 1000):
        return "line-integrals", "the values rise from about zero at the edge"
    elif brighter_inside and not is_integer and high < 1000 and (high > 1.2 or edges.max() < 0.85 * inner.mean()):
        return "line-integrals", "the sample is brighter than its surroundings"
    elif is_tilt_series:
        return "line-integrals", "no vacuum is in view, so they are used as they are, without a logarithm"
    elif darker_inside:
        problem = "the sample is darker than its surroundings and values are negative, as if a minus sign were missing"
    else:
        problem = "there are no flats, and no air is recognisable at the edges"
    raise ValueError(
        f"Cannot tell what the values, from {low:.4g} to {high:.4g}, are: {problem}. "
        "Say --values counts, --values transmission or --values line-integrals."
    )


def _is_framed(profile: Array, could_be_counts: bool) -> bool:
    """Whether dark edges may be the shadow of slits: the beam is then brightest right inside them."""
    lit = profile[profile > 0.25 * profile.max()]
    rim = max(1, len(lit) // 8)
    return bool(could_be_counts and max(lit[:rim].max(), lit[-rim:].max()) > 0.9 * lit.max())


def _band(columns: int) -> int:
    return max(2, columns // 25)


def detector_ends(attenuation: Array) -> Array:
    """The means of the outermost columns on the left and on the right."""
    band = _band(attenuation.shape[-1])
    return np.stack([attenuation[..., :band], attenuation[..., -band:]]).mean(-1)


def beam_drift(attenuation: Array) -> float:
    """How far air strays from zero from view to view, or 0 if that is only noise, which the two ends do not share."""
    left, right = detector_ends(attenuation).mean(2)
    shared, unshared = (np.subtract(*np.percentile(part / 2, [90, 10])) for part in (left + right, left - right))
    # One row has to measure it better than it could be ignored.
    is_real = shared > max(2 * unshared * np.sqrt(attenuation.shape[1]), 0.005)
    return float(np.percentile(np.abs(left + right) / 2, 95)) if is_real else 0.0


def find_air(attenuation: Array) -> float | None:
    """The level at the detector's ends if it is air: level, alike at both ends from every side, and lowest."""
    columns = attenuation.shape[2]
    band = _band(columns)
    if columns < 8 * band:
        return None
    ends = detector_ends(attenuation)
    further_in = np.stack([attenuation[..., band : 2 * band], attenuation[..., -2 * band : -band]]).mean(-1)
    level = float(np.median(ends))
    contrast = _contrast(attenuation, level)
    rise = np.median(further_in - ends, (1, 2)).min()
    imbalance = np.abs((ends[0] - ends[1]).mean(1))
    noise = ray_noise(attenuation) / np.sqrt(band * attenuation.shape[1])
    is_level = rise < 0.015 * contrast + 3 * noise / np.sqrt(len(attenuation))
    is_balanced = np.percentile(imbalance, 80) < 0.04 * contrast + 3 * noise
    # Deep inside a large sample the ends are level too, but as much lies below them as above.
    is_lowest = _contrast(-attenuation, -level) < 0.6 * contrast
    return level if is_level and is_balanced and is_lowest else None


def edge_heights(sinograms: Array) -> Array:
    """How much of the sample each end of each view sees, (2, views), as a share of the most that any ray sees."""
    band = max(1, sinograms.shape[2] // 100)
    ends = np.stack([sinograms[..., :band], sinograms[..., -band:]]).mean((2, 3))
    noise = ray_noise(sinograms) / np.sqrt(band * sinograms.shape[1])
    return np.clip((ends - 2.5 * noise) / max(_contrast(sinograms.mean(1, keepdims=True), 0), 1e-30), 0, 1)


def ray_noise(sinograms: Array) -> float:
    """A rough standard deviation of the noise, from second differences along the detector."""
    return float(1.4826 * np.median(np.abs(np.diff(sinograms, 2))) / np.sqrt(6)) if sinograms.shape[-1] > 2 else 0.0


def _contrast(attenuation: Array, level: float) -> float:
    return float(np.percentile(ndimage.uniform_filter1d(attenuation, 5), 99.5) - level)
