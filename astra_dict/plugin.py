"""The ASTRA plugin, algorithm ``DICT``."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import astra
import numpy as np

from .dictionary.prior import Dictionary
from .inputs import make_problem
from .operators.geometry import Grid, ray_vectors
from .operators.projector import Projector
from .priors.base import TOKEN_PREFIX, Prior, prior_of_token
from .reconstruction import as_prior, check_parameters, start
from .result import Result, Run
from .runtime.arrays import Array, real_array
from .runtime.checks import finite_number

_QUOTED_PATH = "astra_dict-path-"
_PLUGIN_OPTIONS = ("prior", "patch_shape", "strength", "weights", "SinogramMaskId", "MinConstraint", "MaxConstraint")
_GPU_OPTIONS = ("GPUindex", "GPUIndex")
_CACHED = 4
Value = TypeVar("Value")

_cache: OrderedDict[Hashable, Any] = OrderedDict()
_cache_lock = threading.Lock()


def register() -> None:
    """Make the algorithm ``DICT`` known to ASTRA. Call it once in each process; more calls do no harm."""
    astra.plugin.register(DictPlugin)


def plugin_config(
    prior: Any, sinogram_id: int, reconstruction_id: int, projector_id: int | None = None, **options: Any
) -> dict[str, Any]:
    """Register the plugin and build a config for ``astra.algorithm.create``, with every value made safe.

    ASTRA passes options as text, and ends the process on a path with a comma or an array with NaN. Here any path
    works, and a value that cannot be passed is an ordinary error.
    """
    register()
    loaded = as_prior(prior)
    check_parameters(loaded, {k: v for k, v in options.items() if k not in _PLUGIN_OPTIONS + _GPU_OPTIONS})
    if isinstance(prior, str | os.PathLike):
        prior = _QUOTED_PATH + quote(os.fsencode(os.path.abspath(prior)), safe="")
    safe = {name: _safe(name, value) for name, value in options.items() if value is not None}
    config = {"type": "DICT", "ProjectionDataId": sinogram_id, "ReconstructionDataId": reconstruction_id}
    if projector_id is not None:
        config["ProjectorId"] = projector_id
    return {
        **config,
        "option": {"prior": prior if isinstance(prior, str | Prior) else _safe("prior", prior), **safe},
    }


def _safe(name: str, value: Any) -> Any:
    if isinstance(value, str):
        if not value.isascii() or not value or set(value) & set(",;"):
            raise ValueError(f"{name}={value!a} cannot pass through ASTRA; use ASCII text without commas or semicolons")
        return value
    if isinstance(value, bool | np.bool_) and name == "faults":
        return int(value)
    if np.ndim(value) == 0:
        return finite_number(np.asarray(value).item(), name)
    array = real_array(value, name, np.float64)
    if array.ndim > 2 or not np.isfinite(array).all():
        raise ValueError(f"{name} cannot pass through ASTRA; it must be a 1-D or 2-D array without NaN or infinity")
    return array


class DictPlugin(astra.plugin.ReconstructionAlgorithm2D):
    """Reconstruction with a learned patch prior (astra_dict).

    Options:
      prior (required)  a prior object, the path of a prior file, or a (pixels, atoms) array
      patch_shape       (rows, columns) of such an array's patches, if they are not square
      strength          the one knob; 1 by default, and larger is smoother
      faults            0 leaves stripes and outliers in; by default they are corrected
      weights           (views, rays) weights; 0 masks a ray
      SinogramMaskId, MinConstraint, MaxConstraint, GPUindex
                        as in SIRT; the constraints clip the result
      and every parameter of astra_dict.reconstruct. Those left out are chosen from the data.

    An iteration is one step of the solver, and steps past convergence cost nothing: ask for 100 or more.
    astra.algorithm.get_plugin_object(id).result is the Result so far.
    """

    astra_name = "DICT"

    def astra_init(self, cfg: dict[str, Any]) -> None:
        """Replaces ASTRA's, which needs a ProjectorId and only warns of options that it does not know."""
        _in_ascii(self.initialize, cfg)

    def initialize(self, cfg: dict[str, Any]) -> None:
        options = {name: value for name, value in cfg.get("options", {}).items() if not _is_none(value)}
        if "prior" not in options:
            raise ValueError("DICT needs a prior: set cfg['option'] = {'prior': prior}, with no empty list before it")
        if missing := {"ProjectionDataId", "ReconstructionDataId"} - set(cfg):
            raise ValueError(f"DICT needs {' and '.join(sorted(missing))} in its config")
        self._ids = cfg["ProjectionDataId"], cfg["ReconstructionDataId"]
        self._prior = _prior(options.pop("prior"), options.pop("patch_shape", None))
        gpu_index = [options.pop(name) for name in _GPU_OPTIONS if name in options]
        self._projector = _projector(cfg.get("ProjectorId"), *self._ids, gpu_index[0] if gpu_index else None)
        self._strength, self._weights = options.pop("strength", 1.0), options.pop("weights", None)
        self._mask_id = options.pop("SinogramMaskId", None)
        limits = {"MinConstraint": -np.inf, "MaxConstraint": np.inf}
        self._limits = [finite_number(options.pop(k), k) if k in options else none for k, none in limits.items()]
        check_parameters(self._prior, options)
        self._parameters = options
        self._run: Run | None = None
        self._inputs: list[Array] = []

    def run(self, iterations: int) -> None:
        _in_ascii(self._advance, iterations)

    @property
    def result(self) -> Result | None:
        """The reconstruction so far, or None before the first run."""
        return None if self._run is None else self._run.result()

    def _advance(self, iterations: int) -> None:
        """Carry on, unless the caller has stored another sinogram since the last run: that is a new slice."""
        if iterations <= 0:
            return
        inputs = [astra.data2d.get(number) for number in (self._ids[0], self._mask_id) if number is not None]
        if self._run is None or not all(map(_same, inputs, self._inputs)):
            self._run = None
            weights = self._weights
            if self._mask_id is not None:
                weights = (inputs[1] != 0) * np.asarray(1 if weights is None else weights)
            problem = make_problem(inputs[0], self._projector, weights=weights)
            self._run, self._inputs = start(problem, self._prior, self._strength, self._parameters), inputs
        try:
            self._run.advance(iterations)
        finally:  # after Ctrl-C too, the volume holds the image so far
            astra.data2d.store(self._ids[1], np.clip(self._run.solver.image, self._limits[0], self._limits[1]))


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(first, second, equal_nan=True)


def _is_none(value: object) -> bool:
    return isinstance(value, str) and value == "None"


def _in_ascii(function: Callable[[Any], None], argument: object) -> None:
    """ASTRA turns an error whose text is not ASCII into an unrelated SystemError."""
    try:
        function(argument)
    except Exception as error:
        if str(error).isascii() and error.__cause__ is None and error.__context__ is None:
            raise
        raise RuntimeError(f"{type(error).__name__}: {error}".encode("ascii", "backslashreplace").decode()) from None


def _cached(key: Hashable, make: Callable[[], Value]) -> Value:
    """Hosts make projector and plugin anew for each slice, so set-up is kept by content."""
    with _cache_lock:
        if key not in _cache:
            _cache[key] = make()
            if len(_cache) > _CACHED:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key]


def _prior(value: Any, patch_shape: Any) -> Prior:
    if isinstance(value, list):
        atoms = real_array(value, "prior")
        return _cached((atoms.shape, atoms.tobytes(), str(patch_shape)), lambda: Dictionary(atoms, patch_shape))
    if patch_shape is not None:
        raise ValueError("patch_shape goes with an array of atoms; a prior object or file knows its own")
    text = str(value)  # a file named 7 arrives as a number
    if text.startswith(TOKEN_PREFIX):
        return as_prior(prior_of_token(text))
    path = unquote(text.removeprefix(_QUOTED_PATH), errors="surrogateescape") if text.startswith(_QUOTED_PATH) else text
    status = os.stat(path) if os.path.isfile(path) else None
    key = os.path.abspath(path), status and (status.st_ino, status.st_mtime_ns, status.st_size)
    return _cached(key, lambda: as_prior(path))


def _projector(projector_id: int | None, sinogram_id: int, volume_id: int, gpu_index: Any) -> Projector:
    try:
        proj_geom, vol_geom = astra.data2d.get_geometry(sinogram_id), astra.data2d.get_geometry(volume_id)
    except astra.log.AstraError as error:
        raise ValueError("DICT takes 2-D data ids; for parallel3d data use astra_dict.reconstruct_stack") from error
    if projector_id is None:
        projector = Projector(proj_geom, vol_geom, gpu_index=gpu_index)
    else:
        projector = Projector(projector_id, gpu_index=gpu_index)
        shapes = (len(ray_vectors(proj_geom)), proj_geom["DetectorCount"]), Grid.of(vol_geom)
        if shapes != (projector.sinogram_shape, projector.grid):
            raise ValueError(
                "the projector's geometry is not that of the data; make all three from the same geometries"
            )
    if projector.borrows_id:
        return projector
    key = projector.vectors.tobytes(), projector.sinogram_shape, projector.grid, projector.kernel, projector.device
    return _cached((*key, projector.gpu_index), lambda: projector)
