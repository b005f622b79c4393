import gc
import itertools
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import astra
import numpy as np
import pytest
from scipy.spatial import KDTree

import astra_dict as ad
from astra_dict.operators.astra_cpu import astra_projector
from astra_dict.operators.geometry import Grid, parallel_geometry, ray_vectors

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


def packed_fibres(size, seed):
    """A cross-section of a composite: bright discs of radius 4 that do not touch, in a darker resin."""
    rng, centres = np.random.default_rng(seed), np.empty((0, 2))
    for point in rng.uniform(0, size, (size * size // 8, 2)):
        if not len(centres) or np.min(np.sum((centres - point) ** 2, axis=1)) > 9**2:
            centres = np.vstack([centres, point])
    distance = KDTree(centres).query(np.indices((size, size)).reshape(2, -1).T)[0].reshape(size, size)
    return np.float32(0.45 + 0.3 / (1 + np.exp((distance - 4) / 0.5)) + rng.normal(0, 0.01, (size, size)))


def noisy_scan(truth, views, noise):
    """The sinogram, by ASTRA's area-weighted kernel, and its angles."""
    angles = np.linspace(0, np.pi, views, endpoint=False)
    geometry = parallel_geometry(angles, int(1.42 * max(truth.shape)), truth.shape)
    with astra_projector("strip", *geometry) as projector_id:
        clean = astra.OpTomo(projector_id).FP(np.array(truth, np.float32))
    return clean + noise * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).standard_normal(clean.shape), angles


@pytest.fixture(scope="session")
def composite():
    """A 96 x 96 sample scanned from 16 views, and a small mixture learned from another piece."""
    training, truth = packed_fibres(240, 0), packed_fibres(96, 1)
    sinogram, angles = noisy_scan(truth, 16, 0.01)
    return SimpleNamespace(
        training=training,
        truth=truth,
        sinogram=sinogram,
        angles=angles,
        prior=ad.learn_mixture(training, n_groups=30, n_patches=20_000),
        learn=partial(ad.learn_mixture, n_groups=30, n_patches=20_000),
        scan=noisy_scan,
        decibels=lambda image, other, truth=truth: (
            20 * np.log10(np.linalg.norm(other - truth) / np.linalg.norm(image - truth))
        ),
    )
