"""ASTRA's geometry dictionaries: making them, and reading them in each of their spellings."""

from dataclasses import dataclass
from typing import Any

import astra
import numpy as np

from ..runtime.arrays import Array

Geometry = dict[str, Any]


def parallel_geometry(
    angles: Array, rays: int, shape: tuple[int, int], center: float | None = None
) -> tuple[Geometry, Geometry]:
    """Unit pixels and rays, with the rotation axis at ray index `center` and in the middle of the image."""
    proj_geom = astra.create_proj_geom("parallel", 1.0, int(rays), np.asarray(angles, np.float64))
    if center is not None and center != (rays - 1) / 2:
        proj_geom = astra.geom_postalignment(proj_geom, (rays - 1) / 2 - center)
    return proj_geom, astra.create_vol_geom(int(shape[0]), int(shape[1]))


def ray_vectors(proj_geom: Geometry) -> Array:
    """One row a view: the ray direction, the detector's middle and the step from ray to ray, each as (x, y)."""
    kind = proj_geom.get("type") if isinstance(proj_geom, dict) else type(proj_geom).__name__
    if kind not in ("parallel", "parallel_vec"):
        raise ValueError(
            f"the projection geometry must be ASTRA's 'parallel' or 'parallel_vec', but got {kind!a}; "
            "rebin fan-beam data to parallel beams, and reconstruct 3-D data as a stack of slices"
        )
    vector_geom = proj_geom if kind == "parallel_vec" else astra.geom_2vec(proj_geom)
    vectors = np.array(vector_geom["Vectors"], np.float64).reshape(-1, 6)
    if not len(vectors) or proj_geom["DetectorCount"] < 1:
        raise ValueError("the projection geometry is empty; give it at least one view and one ray")
    if not np.isfinite(vectors).all() or not (vectors[:, 0] * vectors[:, 5] - vectors[:, 1] * vectors[:, 4]).all():
        raise ValueError("the projection geometry holds NaN, infinity or a detector of no width; check its angles")
    return vectors


def some_views(proj_geom: Geometry, views: slice | Array) -> Geometry:
    key = "Vectors" if proj_geom["type"] == "parallel_vec" else "ProjectionAngles"
    return {**proj_geom, key: np.asarray(proj_geom[key], np.float64)[views]}


@dataclass(frozen=True)
class Grid:
    """The pixels of an ASTRA volume geometry. Row 0 is on top."""

    rows: int
    columns: int
    left: float
    right: float
    bottom: float
    top: float

    @classmethod
    def of(cls, vol_geom: Geometry) -> "Grid":
        if not isinstance(vol_geom, dict) or "GridRowCount" not in vol_geom or "GridSliceCount" in vol_geom:
            raise ValueError("the volume geometry must be a 2-D one from astra.create_vol_geom(rows, columns)")
        rows, columns = int(vol_geom["GridRowCount"]), int(vol_geom["GridColCount"])
        window = vol_geom.get("option") or vol_geom.get("options") or {}
        defaults = {"MinX": -columns / 2, "MaxX": columns / 2, "MinY": -rows / 2, "MaxY": rows / 2}
        grid = cls(rows, columns, *(float(window.get(f"Window{key}", value)) for key, value in defaults.items()))
        if min(rows, columns) < 1 or not min(grid.pixel_size) > 0:
            raise ValueError("the volume geometry is empty; give it pixels, and a window with minimum below maximum")
        return grid

    @property
    def pixel_size(self) -> tuple[float, float]:
        """Height and width."""
        return (self.top - self.bottom) / self.rows, (self.right - self.left) / self.columns

    def vol_geom(self) -> Geometry:
        return astra.create_vol_geom(self.rows, self.columns, self.left, self.right, self.bottom, self.top)
