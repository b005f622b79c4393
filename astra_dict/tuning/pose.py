"""The scale and rotation at which the training images best match a scan."""

import numpy as np
from scipy import fft
from scipy.special import logsumexp

from ..learning.clustering import fit_groups
from ..learning.patches import PatchSource
from ..learning.tiles import posed
from ..priors.gaussians import density_table, log_densities
from ..priors.mixture import Mixture
from ..runtime.arrays import Array
from ..runtime.threads import parallel_map
from ..solvers.mixture import Settings
from ..solvers.patch_filter import at_least, extract
from .mixture_search import Evidence

_SIDE, _WAVES = 16, 20
_GROUPS, _PATCHES, _PIXELS = 16, 3000, 200_000
LEVEL = 0.5


def choose_pose(evidence: Evidence, prior: Mixture, scale: float | None, rotation: float | None) -> tuple[float, float]:
    pass
