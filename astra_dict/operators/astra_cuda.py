"""ASTRA's CUDA projector, on buffers and algorithm objects that are made once."""

import threading
import weakref
from contextlib import ExitStack

import astra
import numpy as np

from ..runtime.arrays import Array
from .astra_cpu import astra_projector
from .geometry import Geometry

_locks: dict[int | None, threading.Lock] = {}


def gpu_lock(gpu_index: int | None) -> threading.Lock:
    """ASTRA keeps one angle table a device, unguarded, so calls on a device take turns."""
    return _locks.setdefault(gpu_index or 0, threading.Lock())


class CudaCalls:
    """Uses FP_CUDA and BP_CUDA, since `direct_FP` hides failures such as running out of GPU memory."""

    def __init__(self, proj_geom: Geometry, vol_geom: Geometry, borrowed_id: int | None, gpu_index: int | None) -> None:
        self._image = np.zeros(astra.geom_size(vol_geom), np.float32)
        self._sinogram = np.zeros(astra.geom_size(proj_geom), np.float32)
        self._lock = gpu_lock(gpu_index)
        with ExitStack() as ids:
            projector_id = borrowed_id
            if projector_id is None:
                projector_id = ids.enter_context(astra_projector("cuda", proj_geom, vol_geom))
            image_id = astra.data2d.link("-vol", vol_geom, self._image)
            ids.callback(astra.data2d.delete, image_id)
            sinogram_id = astra.data2d.link("-sino", proj_geom, self._sinogram)
            ids.callback(astra.data2d.delete, sinogram_id)
            self._algorithms = {}
            for name, image_key in (("FP_CUDA", "VolumeDataId"), ("BP_CUDA", "ReconstructionDataId")):
                config = {"type": name, "ProjectorId": projector_id, "ProjectionDataId": sinogram_id}
                if gpu_index is not None:
                    config["option"] = {"GPUindex": gpu_index}
                self._algorithms[name] = astra.algorithm.create({**config, image_key: image_id})
                ids.callback(astra.algorithm.delete, self._algorithms[name])
            weakref.finalize(self, ids.pop_all().close)

    def _run(self, name: str, values: Array, source: Array, target: Array) -> Array:
        with self._lock:
            source[...] = values
            target.fill(0)
            astra.algorithm.run(self._algorithms[name])
            return target.copy()

    def forward(self, image: Array) -> Array:
        return self._run("FP_CUDA", image, self._image, self._sinogram)

    def backward(self, sinogram: Array) -> Array:
        return self._run("BP_CUDA", sinogram, self._sinogram, self._image)
