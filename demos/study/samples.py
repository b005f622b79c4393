"""Training and test images, and their simulated scans."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import astra
import numpy as np
from skimage import data, transform

import astra_dict as ad

SHIPPED = ("brick", "grass", "gravel")


@dataclass(frozen=True, eq=False)
class Sample:
    name: str
    training: list[np.ndarray]
    truth: np.ndarray

    @cached_property
    def digest(self) -> str:
        """Stands for the pixels in cache keys, so that another image of the same name is not taken for this one."""
        return hashlib.sha256(b"".join(image.tobytes() for image in [*self.training, self.truth])).hexdigest()

    def error(self, image: np.ndarray) -> float:
        """The paper's RE."""
        return float(np.linalg.norm(image - self.truth) / np.linalg.norm(self.truth))


class Scan:
    """The paper's scan of a sample. It is simulated with another kernel than the one that reconstructs it."""

    def __init__(self, sample: Sample, views: int = 25, arc: int = 180, noise: float = 0.01) -> None:
        size = len(sample.truth)
        angles = np.linspace(0, np.deg2rad(arc), views, endpoint=False)
        geometry = astra.create_proj_geom("parallel", 1.0, int(2**0.5 * size), angles), astra.create_vol_geom(size)
        with ad.Projector(*geometry, kernel="strip").astra_id() as projector_id:
            sinogram_id, clean = astra.create_sino(sample.truth, projector_id)
            astra.data2d.delete(sinogram_id)
        white = np.random.default_rng(0).standard_normal(clean.shape)
        self.noise = float(noise * np.linalg.norm(clean) / np.linalg.norm(white))
        self.sample, self.sinogram, self.projector = sample, clean + self.noise * white, ad.Projector(*geometry)
        self.title = f"{sample.name}, {views} views, {arc} degrees, {noise:.0%} noise"
        self.key = (sample.digest, views, arc, noise)


def small_sample(source: str, size: int) -> Sample:
    """The bottom right corner of an image as the truth, and the rest for training."""
    image = _load(source)
    if min(image.shape) < size or image.size < 2 * size * size:
        raise ValueError(f"{source!a} is too small to give a {size} x {size} test image and as much for training")
    training = image.copy()
    training[-size:, -size:] = np.nan
    return Sample(Path(source).stem, [training], image[-size:, -size:].copy())


def large_sample(source: str, size: int) -> Sample:
    """An .npz file's `train*` and `large` arrays or, as in the paper, an image and a rotated crop of it."""
    if source.endswith(".npz"):
        with np.load(source) as file:
            arrays = {name: _unit_range(file[name]) for name in file if name.startswith(("train", "large"))}
        if "large" not in arrays or len(arrays) < 2:
            raise ValueError(f"{source!a} must hold the test image as 'large' and training images as 'train...'")
        truth = arrays.pop("large")[:size, :size].copy()
        return Sample(Path(source).stem, list(arrays.values()), truth)
    image = _load(source)
    padded = np.pad(image, size, mode="reflect")  # shipped images are smaller than the crop
    top, left = ((side - size) // 2 for side in padded.shape)
    turned = transform.rotate(padded, 30, order=3)[top : top + size, left : left + size]
    return Sample(Path(source).stem, [image], np.ascontiguousarray(turned, np.float32))


def _load(source: str) -> np.ndarray:
    return _unit_range(getattr(data, source)() if source in SHIPPED else np.asarray(ad.read_images(source)[0]))


def _unit_range(image: np.ndarray) -> np.ndarray:
    if image.dtype == np.uint8:
        return image / np.float32(255)
    return ((image - image.min()) / np.ptp(image)).astype(np.float32)
