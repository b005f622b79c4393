"""How far the hot loops are from the machine's limit, on one thread; and the time to start."""

import subprocess
import sys
from functools import partial

import numpy as np
from measuring import geometry, side_by_side
from mixture import TRAINING, texture

import astra_dict as ad
from astra_dict.mixture.denoiser import cascade_of
from astra_dict.mixture.gaussians import log_densities
from astra_dict.runtime.compiled import kernel
from astra_dict.runtime.threads import serial_blas


@kernel
def stream(out: np.ndarray, source: np.ndarray, repeats: int) -> None:
    """A multiply-add from and to the first-level cache: a projector's tap, with its address and weight for free."""
    for repeat in range(repeats):
        for i in range(len(out)):
            out[i] += np.float32(repeat) * source[i]


def run() -> list[str]:
    rng, prior = np.random.default_rng(0), ad.learn_mixture(TRAINING)
    square, line, image = (rng.random(shape, np.float32) for shape in ((1024, 1024), 2048, (520, 520)))
    projector, finest = (
        ad.Projector(*geometry(520, 50), device="cpu"),
        cascade_of(prior, False).filters((1, 520, 520))[0],
    )
    table, points = finest.tables(0.125).shape, rng.random((4096, 64), np.float32)
    standard = (texture(520) - np.float32(prior.grey_mean)) / np.float32(prior.grey_deviation)
    with ad.limit_threads(1), serial_blas():
        product, streamed, pair, scoring, filtering = side_by_side(
            lambda: square @ square,
            partial(stream, line.copy(), line, 50_000),
            lambda: projector.backward(projector.forward(image)),
            partial(log_densities, points, 1, len(finest.tables(0.125).surprise), table),
            partial(finest.apply, standard[None], 0.125, True, rng),
            repeats=7,
        )
    peak, taps = 1024**3 / product, 4 * 520**2 * 50 / pair
    scored, filtered = 4096 * table.size / scoring, 129**2 * (table.size + 3 * 64 * 64) / filtering
    return [
        f"One thread: matrix product {2e-9 * peak:.0f} GFLOP/s; "
        f"cached stream {2048 * 50_000 / streamed / 1e9:.1f} G taps/s",
        f"  projector: {taps / 1e9:.1f} G taps/s, {taps * streamed / 2048 / 50_000:.0%} of the stream",
        f"  scoring groups (learning and denoising): {2e-9 * scored:.0f} GFLOP/s, {scored / peak:.0%} of the product",
        f"  the whole 8 x 8 filter: {2e-9 * filtered:.0f} GFLOP/s, {filtered / peak:.0%} of the product",
    ]


def start_up() -> list[str]:
    commands = (["-c", "import astra_dict"], ["-m", "astra_dict", "--help"])
    jobs = [partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True) for words in commands]
    return ["Start-up: import astra_dict {:.2f} s; astra-dict --help {:.2f} s".format(*side_by_side(*jobs))]
