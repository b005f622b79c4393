import gc
import itertools
from pathlib import Path

import astra
import numpy as np
import pytest

from astra_dict.operators.astra_cpu import astra_projector
from astra_dict.operators.geometry import Grid, ray_vectors

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of measured scans beside the checkout. It is other people's data, so it may be absent."""
    if not (SHARED / "scans").is_dir():
        pytest.skip("needs the measured scans in ../shared")
    return SHARED


def pixel_driven_back_projection(sinogram, proj_geom, vol_geom):
    """CUDA's back projection: each pixel reads the detector by linear interpolation."""
    grid, vectors = Grid.of(vol_geom), ray_vectors(proj_geom)
    height, width = grid.pixel_size
    x = grid.left + width * (np.arange(grid.columns) + 0.5)
    y = (grid.top - height * (np.arange(grid.rows) + 0.5))[:, None]
    rays = sinogram.shape[1]
    image = np.zeros((grid.rows, grid.columns))
    for view, (ray_x, ray_y, middle_x, middle_y, step_x, step_y) in zip(sinogram, vectors, strict=True):
        area = step_x * ray_y - step_y * ray_x
        index = ((x - middle_x) * ray_y - (y - middle_y) * ray_x) / area + (rays - 1) / 2
        image += np.interp(index, np.arange(-1, rays + 1), np.pad(view, 1)) * np.hypot(ray_x, ray_y) / abs(area)
    return image * height * width


@pytest.fixture
def fake_cuda(monkeypatch):
    """Stand in for a GPU behind FP_CUDA and BP_CUDA. Yields the configs of the live algorithms, by id."""
    real = {name: getattr(astra.algorithm, name) for name in ("create", "run", "delete")}
    live, numbers = {}, itertools.count(10**6)

    def create(config):
        if config["type"] not in ("FP_CUDA", "BP_CUDA"):
            return real["create"](config)
        live[number := next(numbers)] = config
        return number

    def run(number, iterations=1):
        if number not in live:
            return real["run"](number, iterations)
        config = live[number]
        ids = config["ProjectionDataId"], config.get("VolumeDataId", config.get("ReconstructionDataId"))
        sinogram, image = map(astra.data2d.get_shared, ids)
        geometries = [astra.data2d.get_geometry(i) for i in ids]
        if config["type"] == "BP_CUDA":
            image[...] = pixel_driven_back_projection(sinogram, *geometries)
        else:
            with astra_projector("linear", *geometries) as projector_id:
                astra.projector.direct_FP(projector_id, image, out=sinogram)

    def delete(number):
        if live.pop(number, None) is None:
            real["delete"](number)

    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    for name, double in (("create", create), ("run", run), ("delete", delete)):
        monkeypatch.setattr(astra.algorithm, name, double)
    yield live
    gc.collect()
