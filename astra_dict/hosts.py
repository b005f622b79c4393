"""Doors for other frameworks: TomoPy's ``recon``, and ASTRA's 3-D parallel geometries."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from .operators.geometry import Geometry, parallel_geometry
from .operators.projector import Projector
from .runtime.arrays import Array, real_array
from .runtime.checks import one_of
from .runtime.progress import progress_bar
from .runtime.threads import limit_threads, parallel_map, thread_count
from .volume.method import Method, PriorLike, Slice
from .volume.stacks import slice_geometry, tuning_slices

_CENTER_SHIFTS = {"edge": -0.5, "pixel": 0.0}


def tomopy_algorithm(tomo: Array, center: Array, recon: Array, theta: Array, **keywords: Any) -> None:
    """An ``algorithm`` for ``tomopy.recon``, which tunes once for all slices and threads of a call::

        tomopy.recon(projections, theta, algorithm=astra_dict.tomopy_algorithm, options={"prior": prior})

    ``options`` holds ``"prior"`` (the object or a path), any of `reconstruct`'s ``strength``, ``iterations`` and
    parameters, and ``"center_origin"``. That says where ``center`` counts from: ``"edge"``, the default, puts the
    detector's middle at n / 2, as TomoPy's default centre does; ``"pixel"`` puts it at (n - 1) / 2, as
    ``find_center_vo`` does. Rays that are NaN or infinite are masked.
    """
    options = dict(keywords.get("options") or {})
    if unknown := set(keywords) - {"options", "num_gridx", "num_gridy"}:
        raise ValueError(f"Pass {', '.join(sorted(unknown))} inside options={{...}}; 'iterations' stands for num_iter.")
    if options.get("prior") is None:
        raise ValueError('tomopy_algorithm needs a prior: pass options={"prior": prior}.')
    shift = _CENTER_SHIFTS[one_of(options.pop("center_origin", "edge"), "center_origin", _CENTER_SHIFTS)]
    center = np.broadcast_to(center, len(tomo)) if np.size(center) != len(tomo) else np.asarray(center)

    @lru_cache(maxsize=1)
    def projector(axis: float) -> Projector:
        if not -0.5 <= axis + shift <= tomo.shape[2] - 0.5:
            raise ValueError(f"center={axis:g} is off the detector, which has {tomo.shape[2]} columns.")
        return Projector(*parallel_geometry(theta, tomo.shape[2], (recon.shape[1], recon.shape[2]), axis + shift))

    with _call_of(tomo, recon, options) as call:
        with call.lock:
            if call.method is None:
                # The whole stack where it is in reach, so that the outcome does not depend on which thread came first.
                stack, axes = _whole(tomo, call.slices), _whole(center, call.slices)
                stack, axes = (stack, axes) if len(stack) == len(axes) else (tomo, center)
                slices = {at: _masked(stack[at], projector(float(axes[at]))) for at in tuning_slices(stack)}
                call.method = _method(**options).tuned(slices)[0] if slices else None
        for at, sinogram in enumerate(tomo):
            with limit_threads(max(1, thread_count() // call.threads)):
                recon[at] = call.method.image(*_masked(sinogram, projector(float(center[at])))) if call.method else 0


@dataclass
class _Call:
    """One call of ``tomopy.recon``, which reaches us as chunks on several threads."""

    slices: int
    done: int = 0
    threads: int = 0
    method: Method | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


_calls: dict[tuple[object, ...], _Call] = {}
_calls_lock = threading.Lock()


@contextmanager
def _call_of(tomo: Array, recon: Array, options: dict[str, Any]) -> Iterator[_Call]:
    """Chunks of one call are views of the same two arrays."""
    whole = _whole(recon, None)
    key = (id(whole), id(_whole(tomo, None)) if tomo.base is not None else None, id(options["prior"]), repr(options))
    with _calls_lock:
        if key not in _calls:
            _calls[key] = _Call(len(whole))
            weakref.finalize(whole, _calls.pop, key, None)
        call = _calls[key]
        call.threads += 1
    try:
        yield call
    finally:
        with _calls_lock:
            call.threads -= 1
            call.done += len(recon)
            if call.done >= call.slices:
                _calls.pop(key, None)


def _whole(chunk: Array, length: int | None) -> Array:
    """The array of which this is a run of slices, if it is that."""
    base = chunk.base
    if not isinstance(base, np.ndarray) or (base.dtype, base.shape[1:], base.strides) != (
        chunk.dtype,
        chunk.shape[1:],
        chunk.strides,
    ):
        return chunk
    return base if length in (None, len(base)) else chunk


def reconstruct_stack(
    sinograms: Array,
    proj_geom: Geometry,
    vol_geom: Geometry,
    prior: PriorLike,
    *,
    weights: Array | None = None,
    strength: float = 1.0,
    iterations: int | None = None,
    progress: bool = False,
    **parameters: Any,
) -> Array:
    """Reconstruct ASTRA's ``parallel3d`` data as a stack of slices, tuning once.

    Parameters
    ----------
    sinograms, weights : (detector rows, views, detector columns) arrays
    proj_geom : dict
        ``parallel3d``, or a ``parallel3d_vec`` that turns about z with level detector rows.
    vol_geom : dict
        A 3-D volume geometry whose slices each lie in a detector row.
    prior, strength, iterations, parameters
        As in `reconstruct`; the prior may be a path.

    Returns
    -------
    (slices, rows, columns) float32 array
        Laid out as ASTRA's 3-D volumes are, with y growing along the rows.
    """
    flat_proj_geom, flat_vol_geom, rows = slice_geometry(proj_geom, vol_geom)
    projector = Projector(flat_proj_geom, flat_vol_geom)
    shape = (int(proj_geom["DetectorRowCount"]), *projector.sinogram_shape)
    stack = real_array(sinograms, "sinograms")
    for name, array in (("sinograms", stack), ("weights", weights)):
        if array is not None and np.shape(array) != shape:
            raise ValueError(
                f"{name} has shape {np.shape(array)}, but the geometry needs (rows, views, columns) = {shape}."
            )

    def problem(row: int) -> Slice:
        return stack[row], projector, None if weights is None else np.asarray(weights[row])

    method = _method(prior, strength, iterations, **parameters)
    method, _ = method.tuned({at: problem(rows[at]) for at in tuning_slices(stack[rows])}, progress)
    volume = np.empty((len(rows), *projector.image_shape), np.float32)
    with progress_bar(len(rows), "Slices", progress) as bar:

        def solve(at: int) -> None:
            volume[at] = method.image(*problem(rows[at]))[::-1]
            bar.update()

        parallel_map(solve, range(len(rows)))
    return volume


def _method(prior: PriorLike, strength: float = 1.0, iterations: int | None = None, **parameters: Any) -> Method:
    return Method.choose(prior, None, strength, iterations, parameters)


def _masked(sinogram: Array, projector: Projector) -> Slice:
    finite = np.isfinite(sinogram)
    return sinogram, projector, None if finite.all() else finite.astype(np.float32)
