"""Volumes through the command line: two workers against one thread, and peak memory at ten times the slices."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import astra
import h5py
import numpy as np
from scipy import ndimage

import astra_dict as ad

SIZE, VIEWS = 256, 30
SECONDS_ON_ONE_THREAD = 25  # the number of slices is chosen to take about this long


def foam(seed: int) -> np.ndarray:
    rod = np.hypot(*np.indices((SIZE, SIZE)) - (SIZE - 1) / 2) < 0.45 * SIZE
    return 0.01 * rod * (ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((SIZE, SIZE)), 4) > -0.03)


def write_scan(path: Path, rows: int) -> Path:
    angles = np.linspace(0, np.pi, VIEWS, endpoint=False)
    projector = ad.Projector(astra.create_proj_geom("parallel", 1.0, SIZE, angles), astra.create_vol_geom(SIZE, SIZE))
    expected = 10_000 * np.exp(-projector.forward(foam(0)))[:, None]
    with h5py.File(path, "w") as file:
        file["exchange/data"] = np.random.default_rng(0).poisson(expected, (VIEWS, rows, SIZE)).astype(np.uint16)
        file["exchange/data_white"] = np.full((1, rows, SIZE), 10_000, np.uint16)
        file["exchange/theta"] = np.rad2deg(angles)
    return path


def reconstruct(scan: Path, *flags: object) -> tuple[float, float]:
    """Wall-clock seconds of the whole command, and the peak resident megabytes of its largest process."""
    command = ["-m", "astra_dict", "reconstruct", scan, "-o", scan.with_name("volume.h5"), "--overwrite", *flags]
    # A child's peak starts from its parent's, so a bare interpreter stands between us and reports it.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", measure, sys.executable, *map(str, command)], capture_output=True)
    if done.returncode:
        raise RuntimeError(os.fsdecode(done.stderr))
    return time.perf_counter() - start, int(done.stdout) / (2**20 if sys.platform == "darwin" else 2**10)


def seconds_for_a_slice(scan_file: Path, prior: ad.Mixture) -> float:
    scan = ad.open_scan(scan_file)
    sinogram, weights = scan.sinogram(0)
    parameters = ad.reconstruct(sinogram, scan.angles, prior, weights=weights).parameters
    with ad.limit_threads(1):
        start = time.perf_counter()
        ad.reconstruct(sinogram, scan.angles, prior, weights=weights, **parameters)
    return time.perf_counter() - start


def run() -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prior = ad.learn_mixture([foam(1), foam(2)])
        prior.save(folder / "prior.npz")
        slices = 2 * max(
            2, round(SECONDS_ON_ONE_THREAD / seconds_for_a_slice(write_scan(folder / "one.h5", 1), prior) / 2)
        )
        scan, with_prior = write_scan(folder / "scan.h5", slices), ("--prior", folder / "prior.npz")
        one, _ = reconstruct(scan, *with_prior, "--workers", 1, "--threads", 1)
        two, _ = reconstruct(scan, *with_prior, "--workers", 2, "--threads", 2)
        with_fbp = ("--method", "fbp", "--workers", 1)
        few, many = (reconstruct(write_scan(folder / "scan.h5", rows), *with_fbp)[1] for rows in (100, 1000))
    return [
        f"{slices} mixture slices of {SIZE} x {SIZE} from {VIEWS} views, the whole command with start-up and tuning: "
        f"one thread {one:.1f} s, two workers {two:.1f} s, {one / two:.2f} times as fast",
        f"Peak memory of FBP at {SIZE} x {SIZE}: 100 slices {few:.0f} MB, 1000 slices {many:.0f} MB, "
        f"{many / few:.2f} times as much",
    ]


if __name__ == "__main__":
    print("\n".join(run()))
