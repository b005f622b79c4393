"""Whether the beam was too bright for the detector."""

import numpy as np

from ..formats.frames import spread
from ..formats.source import Notes
from ..runtime.arrays import Array
from .defects import stuck_pixels

_HARMLESS = 0.005  # a share of the readings that hot pixels and zingers may reach


def check_saturation(projections: Array, flats: Array | None, notes: Notes) -> None:
    """Warn if raw (frames, rows, columns) of counts pile up at their highest value."""
    stacks = {"views": projections} | ({} if flats is None else {"flats": flats})
    ceiling = max(float(np.max(stack, initial=0, where=np.isfinite(stack))) for stack in stacks.values())
    # Zingers reach the ceiling one by one; the beam does so in patches.
    patches = {name: (stack[..., 1:] == ceiling) & (stack[..., :-1] == ceiling) for name, stack in stacks.items()}
    if ceiling < 255 or max(patch.mean() for patch in patches.values()) < _HARMLESS:
        return
    stuck = stuck_pixels(projections)
    is_live = ~(stuck[:, 1:] | stuck[:, :-1])
    shares = {name: (patch & is_live).mean() for name, patch in patches.items()}
    if max(shares.values()) >= _HARMLESS and _has_noise(projections, ceiling):
        where = " and ".join(
            f"{100 * share:.3g}% of the {name}" for name, share in shares.items() if share >= _HARMLESS
        )
        notes.doubt(
            "saturation",
            f"{where} read the highest value, {ceiling:g}. The detector was overexposed, so thin parts of the sample "
            "are lost and grey values are wrong. Scan again with a shorter exposure",
        )


def _has_noise(projections: Array, ceiling: float) -> bool:
    """In a simulation without noise, air reads the highest value too. Its fine detail lies at a few edges only."""
    below = np.where((projections < ceiling) & (projections > 0), projections, np.nan)[
        :, spread(projections.shape[1], 4)
    ]
    sizes = np.abs(np.diff(below, 6)) / np.sqrt(924)
    if not len(sizes := sizes[np.isfinite(sizes)]):
        return True
    quiet, loud = np.percentile(sizes, [25, 75])
    is_full_scale = any(0 < 2**bits - ceiling <= 2 ** max(bits - 12, 0) for bits in range(8, 33))
    # For Gaussian noise the ratio is 0.28. A pile at any other value may be a textured phantom's, which is rougher.
    return bool(quiet > 0.1 * loud if is_full_scale else quiet > 0.22 * loud and 1 < loud < 3 * np.sqrt(ceiling))
