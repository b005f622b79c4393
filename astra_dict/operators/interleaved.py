"""The CPU projector's inner loop for a stack of slices, which all share each tap's place and weight.

The formula and tables are those of `resampling`. `LANES` slices are interleaved, so that a pixel or a ray of all of
them is one vector, and a tap is one multiply-add with no shuffle.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..runtime.arrays import Array
from ..runtime.compiled import kernel

LANES = 16
TILE = 8  # image lines that stay in the cache while all views pass over them
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


def _two_taps(_: Any, out: Any, at: Any, source: Any, first: Any, second: Any, one: Any, other: Any) -> Any:
    """``out[at] += one * source[first] + other * source[second]``, where the indices count whole vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(array: int, index: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [arguments[index]])

        total = builder.load(address(0, 1), align=4)
        for index, weight in ((3, 5), (4, 6)):
            lone = builder.insert_element(_FLOATS(None), arguments[weight], ir.IntType(32)(0))
            spread = builder.shuffle_vector(lone, lone, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))
            tap = builder.fmul(spread, builder.load(address(2, index), align=4), flags=("contract",))
            total = builder.fadd(total, tap, flags=("contract",))
        builder.store(total, address(0, 1), align=4)

    index, real = types.int64, types.float32
    return types.void(out, index, source, index, index, real, real), generate


_add_two: Any = intrinsic(_two_taps)


def vectors(lines: int, length: int) -> Array:
    """A (lines, length, LANES) array of zeros in which no vector straddles two cache lines."""
    size = lines * length * LANES
    spare = np.zeros(size + LANES, np.float32)
    start = -spare.ctypes.data // 4 % LANES
    return spare[start : start + size].reshape(lines, length, LANES)


@kernel
def interleave(stack: Array, lines: Array, transposed: bool, pad: int, target: Array) -> None:
    """Copy some `lines` (rows, or columns if `transposed`) of each slice into `target`, `pad` vectors from its edge."""
    for n in range(len(lines)):
        for s in range(len(stack)):
            line, copy = stack[s, :, lines[n]] if transposed else stack[s, lines[n]], target[n, pad:, s]
            for i in range(len(line)):
                copy[i] = line[i]


@kernel
def add_lines(source: Array, lines: Array, transposed: bool, stack: Array) -> None:
    """The transpose of `interleave`, without padding."""
    for n in range(len(lines)):
        for s in range(len(stack)):
            line, values = stack[s, :, lines[n]] if transposed else stack[s, lines[n]], source[n, :, s]
            for i in range(len(line)):
                line[i] += values[i]


@kernel
def resample_add(sums: Array, source: Array, pad: int, table: Array, first: int, count: int, by_view: bool) -> None:
    """Apply the formula for each view ``v`` and each of the `count` image lines ``r`` from `first` on.

    With `by_view`, ``source[r - first]`` is added to ``sums[v]``; otherwise ``source[v]`` to ``sums[r - first]``.
    """
    width, outputs = source.shape[1], sums.shape[1]
    places, lower, upper = np.empty(outputs, np.int32), np.empty(outputs, np.float32), np.empty(outputs, np.float32)
    for v in range(len(table)):
        drift, step, sharpness, gain = table[v, 1], table[v, 2], table[v, 3], np.float32(table[v, 4])
        reach, slope = math.ceil(1 / sharpness - 1e-6), np.float32(table[v, 4] * sharpness)
        for r in range(count):
            start = table[v, 0] + (first + r) * drift + pad
            low = max(0, math.ceil((pad - reach - start) / step))
            high = min(outputs, math.floor((width - pad - 1 + reach - start) / step) + 1)
            at, origin = (v if by_view else r) * outputs + low, (r if by_view else v) * width
            start += low * step
            for tap in range(1 - reach, reach, 2):
                for i in range(high - low):
                    position = start + np.int32(i) * step
                    places[i] = np.int32(position)
                    distance = np.float32(position - places[i]) - np.float32(tap)
                    lower[i] = max(gain - slope * abs(distance), np.float32(0))
                    upper[i] = max(gain - slope * abs(distance - np.float32(1)), np.float32(0))
                for i in range(high - low):
                    place = origin + tap + places[i]
                    _add_two(sums, at + i, source, place, place + 1, lower[i], upper[i])
