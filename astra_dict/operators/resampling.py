"""The inner loop of the CPU projector: add a line, resampled under a triangle, to an accumulator.

    out[i] += gain * sum_k max(0, 1 - sharpness * |start + i * step - k|) * line[k]

LLVM turns the obvious loop into hardware gathers, which are several times slower than the form used here: the two
taps of four neighbouring outputs lie within eight neighbouring inputs, so one load and one shuffle fetch them all.
The accumulator therefore keeps the two taps apart, in groups of eight, until `_fold` adds them. The vector code is
portable LLVM IR, with nothing specific to one processor.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..runtime.arrays import Array
from ..runtime.compiled import kernel

PAD = 16  # zeros needed on each side of a line
_TILE = 16  # image lines that stay in the cache while all views pass over them
_BITS = 28  # binary places of a fixed-point position; positions below 8 then fit in a 32-bit lane
_ONE = 1 << _BITS
_FLOATS = ir.VectorType(ir.FloatType(), 8)
_INTS = ir.VectorType(ir.IntType(32), 8)


def _four_outputs(
    _: Any, out: Any, at: Any, lines: Any, first: Any, start: Any, step: Any, slope: Any, gain: Any
) -> Any:
    """Add both taps of four outputs to ``out[at:at + 8]``, reading ``lines[first:first + 8]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(argument: int) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, arguments[argument]).data
            return builder.bitcast(builder.gep(data, [arguments[argument + 1]]), _FLOATS.as_pointer())

        def spread(value: Any, kind: Any) -> Any:
            vector = builder.insert_element(kind(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(vector, vector, _INTS([0] * 8))

        start, step = (spread(value, _INTS) for value in arguments[4:6])
        slope, gain = (spread(value, _FLOATS) for value in arguments[6:8])
        position = builder.add(start, builder.mul(step, _INTS([0, 1, 2, 3] * 2)))
        taps = builder.add(builder.lshr(position, _INTS([_BITS] * 8)), _INTS([0] * 4 + [1] * 4))
        taps = builder.and_(taps, _INTS([7] * 8))
        # Flipping the fraction's bits gives one minus it: the distance to the upper tap.
        distance = builder.xor(builder.and_(position, _INTS([_ONE - 1] * 8)), _INTS([0] * 4 + [_ONE - 1] * 4))
        fast = ("fast",)
        weight = builder.fsub(gain, builder.fmul(slope, builder.sitofp(distance, _FLOATS), flags=fast), flags=fast)
        maximum = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_FLOATS, [_FLOATS] * 2), "llvm.maxnum.v8f32"
        )
        weight = builder.call(maximum, [weight, _FLOATS([0.0] * 8)], fastmath=fast)
        window, values = builder.load(address(2), align=4), _FLOATS(None)
        for lane in map(ir.IntType(32), range(8)):
            value = builder.extract_element(window, builder.extract_element(taps, lane))
            values = builder.insert_element(values, value, lane)
        target = address(0)
        total = builder.fadd(builder.load(target, align=4), builder.fmul(weight, values, flags=fast), flags=fast)
        builder.store(total, target, align=4)

    index, fixed, real = types.int64, types.int32, types.float32
    return types.void(out, index, lines, index, fixed, fixed, real, real), generate


_add_four: Any = intrinsic(_four_outputs)


@kernel
def _accumulator_length(outputs: int) -> int:
    return 8 * ((outputs + 3) // 4)


@kernel
def _resample_add(sums: Array, lines: Array, table: Array, first: int, last: int, by_view: bool) -> None:
    """Apply the module's formula for each view ``v`` and each image line ``r`` from `first` to `last`.

    ``table[v]`` holds the start at ``r = 0``, its drift with ``r``, and the positive step, sharpness and gain. With
    `by_view`, ``lines[r]`` is added to ``sums[v]``; otherwise ``lines[v]`` is added to ``sums[r - first]``.
    """
    out, source, width = sums.reshape(-1), lines.reshape(-1), lines.shape[1]
    length, outputs = width - 2 * PAD, sums.shape[1] // 2
    for v in range(len(table)):
        drift, step, sharpness, gain = table[v, 1], table[v, 2], table[v, 3], table[v, 4]
        reach, per_input = max(1.0, 1 / sharpness), 1 / step
        # Whole positions carry 40 binary places, so that rounding does not build up along the line.
        stride = np.int64(4 * step * 2.0**40)
        lane_step, slope, height = np.int32(step * _ONE), np.float32(gain * sharpness / _ONE), np.float32(gain)
        for r in range(first, last):
            at, origin = (v if by_view else r - first) * 2 * outputs, (r if by_view else v) * width
            start = table[v, 0] + r * drift
            low = max(0, math.ceil((-reach - start) * per_input))
            high = min(outputs, math.floor((length - 1 + reach - start) * per_input) + 1)
            if high <= low:
                continue
            if step < 1.999 and sharpness > 1 - 1e-6:
                position = np.int64((start + (low >> 2) * 4 * step + PAD) * 2.0**40)
                for group in range(low >> 2, (high + 3) >> 2):
                    fraction = np.int32((position >> (40 - _BITS)) & (_ONE - 1))
                    _add_four(
                        out, at + 8 * group, source, origin + (position >> 40), fraction, lane_step, slope, height
                    )
                    position += stride
                continue
            for i in range(low, high):  # rays much finer or coarser than the pixels
                middle, total = start + i * step, 0.0
                for k in range(max(0, math.ceil(middle - reach)), min(length, math.floor(middle + reach) + 1)):
                    total += max(0.0, 1 - sharpness * abs(middle - k)) * source[origin + PAD + k]
                out[at + 8 * (i >> 2) + (i & 3)] += gain * total


@kernel
def _fold(accumulator: Array, out: Array) -> None:
    for row in range(len(out)):
        for i in range(out.shape[1]):
            at = np.uint64(8 * (i >> 2) + (i & 3))
            out[row, i] = accumulator[row, at] + accumulator[row, at + np.uint64(4)]


@kernel
def project_lines(lines: Array, table: Array, rays: int) -> Array:
    """The (views, rays) sums over all image lines."""
    sums = np.zeros((len(table), _accumulator_length(rays)), np.float32)
    for top in range(0, len(lines), _TILE):
        _resample_add(sums, lines, table, top, min(top + _TILE, len(lines)), True)
    views = np.empty((len(table), rays), np.float32)
    _fold(sums, views)
    return views


@kernel
def spread_views(views: Array, table: Array, first: int, last: int, image: Array) -> None:
    """Fill the image lines from `first` to `last` with the sums over all views."""
    sums = np.empty((max(1, min(_TILE, 2048 // image.shape[1])), _accumulator_length(image.shape[1])), np.float32)
    for top in range(first, last, len(sums)):
        bottom = min(top + len(sums), last)
        sums[:] = 0
        _resample_add(sums, views, table, top, bottom, False)
        _fold(sums, image[top:bottom])
