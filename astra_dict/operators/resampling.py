"""The inner loop of the CPU projector: add a line, resampled under a triangle, to an accumulator.

    out[i] += gain * sum_k max(0, 1 - sharpness * |start + i * step - k|) * line[k]

LLVM turns the obvious loop into hardware gathers, which are several times slower than the form used here: the two
taps of four neighbouring outputs lie within eight neighbouring inputs, so one load and one shuffle fetch them all.
The accumulator therefore keeps the two taps apart, in groups of eight, until `fold` adds them. The vector code is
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
_BITS = 28  # binary places of a fixed-point position; positions below 8 then fit in a 32-bit lane
_ONE = 1 << _BITS
_FLOATS = ir.VectorType(ir.FloatType(), 8)
_INTS = ir.VectorType(ir.IntType(32), 8)


@intrinsic
def _add_four(_: Any, out: Any, at: Any, lines: Any, first: Any, start: Any, step: Any, slope: Any, gain: Any) -> Any:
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


@kernel
def accumulator_length(outputs: int) -> int:
    return 8 * ((outputs + 3) // 4)


@kernel
def resample_add(
    out: Array, lines: Array, origin: int, length: int, start: float, step: float, sharpness: float, gain: float
) -> None:
    """Apply the module's formula to ``lines[origin:origin + length]``, for positive `step` and `gain`."""
    reach = max(1.0, 1 / sharpness)
    low = max(0, math.ceil((-reach - start) / step))
    high = min(len(out) // 2, math.floor((length - 1 + reach - start) / step) + 1)
    if step < 1.999 and sharpness > 1 - 1e-6:
        # Whole positions carry 40 binary places, so that rounding does not build up along the line.
        position = np.int64((start + (low // 4) * 4 * step + PAD) * 2.0**40)
        stride = np.int64(4 * step * 2.0**40)
        lane_step, slope, height = np.int32(step * _ONE), np.float32(gain * sharpness / _ONE), np.float32(gain)
        for group in range(low // 4, (high + 3) // 4 if high > low else 0):
            fraction = np.int32((position >> (40 - _BITS)) & (_ONE - 1))
            _add_four(out, 8 * group, lines, origin - PAD + (position >> 40), fraction, lane_step, slope, height)
            position += stride
        return
    for i in range(low, high):  # rays much finer or coarser than the pixels
        middle, total = start + i * step, 0.0
        for k in range(max(0, math.ceil(middle - reach)), min(length, math.floor(middle + reach) + 1)):
            total += max(0.0, 1 - sharpness * abs(middle - k)) * lines[origin + k]
        out[8 * (i // 4) + i % 4] += gain * total


@kernel
def fold(accumulator: Array, out: Array) -> None:
    for i in range(len(out)):
        at = np.uint64(8 * (i >> 2) + (i & 3))
        out[i] = accumulator[at] + accumulator[at + np.uint64(4)]
