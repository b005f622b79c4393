"""A void and a crack that no training image shows, under TV and under the mixture: `python demos/flaws.py`."""

import argparse

import astra
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data

import astra_dict as ad

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-o", "--output", default="flaws.png")
parser.add_argument("--quick", action="store_true", help="a small image and a small prior")
args = parser.parse_args()

size, views = (72, 14) if args.quick else (200, 25)
bricks = data.brick() / 255
prior = ad.learn_mixture(bricks[:, :300], **({"n_groups": 20, "n_patches": 10_000} if args.quick else {}))
sound = bricks[156 : 156 + size, -size:]
y, x = np.indices(sound.shape)
flaws = {
    "void": np.hypot(y - 0.28 * size, x - 0.35 * size) <= 5,
    "crack": (np.abs((y - 0.7 * size) * np.cos(0.3) - (x - size / 2) * np.sin(0.3)) <= 1) & (np.abs(x - size / 2) < 25),
}
flawed = sound * ~(flaws["void"] | flaws["crack"])

angles = np.linspace(0, np.pi, views, endpoint=False)
proj_geom = astra.create_proj_geom("parallel", 1.0, int(1.42 * size), angles)
scanner = ad.Projector(proj_geom, astra.create_vol_geom(size, size), "strip")


def contrast(image, flaw):
    around = ndimage.binary_dilation(flaw, iterations=6) & ~ndimage.binary_dilation(flaw, iterations=2)
    return image[around].mean() - image[flaw].mean()


figure = Figure((12, 8.3), layout="constrained")
for row, truth in zip(figure.subplots(2, 3), (flawed, sound), strict=True):
    clean = scanner.forward(truth)
    sinogram = clean + np.random.default_rng(0).normal(0, 0.01 * np.sqrt(np.mean(clean**2)), clean.shape)
    images = {
        "With flaws" if truth is flawed else "Without": truth,
        "TV": ad.tv(sinogram, angles, size=size).image,
        "Mixture": ad.reconstruct(sinogram, angles, prior, size=size).image,
    }
    for axes, (title, image) in zip(row, images.items(), strict=True):
        if truth is flawed and image is not truth:
            kept = (f"{name} {contrast(image, flaw) / contrast(truth, flaw):.0%}" for name, flaw in flaws.items())
            title += ", contrast kept: " + ", ".join(kept)
            print(title)
        axes.imshow(image, cmap="gray", vmin=0, vmax=0.8)
        axes.set(title=title, xticks=[], yticks=[])
figure.savefig(args.output, dpi=80)
