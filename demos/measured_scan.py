"""Learn from the full-view image of one measured slice; reconstruct another from 25 views through the ASTRA plugin.

    python demos/measured_scan.py woodsino_0100.tif woodsino_0200.tif --centers 258 252.5 -o wood.png

Both files are TIFF sinograms, (views, rays), after the logarithm, over 0 to 360 degrees inclusive.
"""

import argparse

import astra
import numpy as np
import tifffile
from matplotlib.figure import Figure

import astra_dict as ad

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("training", help="the sinogram to learn from")
parser.add_argument("test", help="the sinogram to reconstruct")
parser.add_argument("--centers", nargs=2, type=float, help="the ray index of the axis in each; found if left out")
parser.add_argument("--views", type=int, default=25)
parser.add_argument("-o", "--output", default="measured_scan.png")
args = parser.parse_args()


def load(path, center):
    """The sinogram, its angles, its centre, and the largest image that every view covers."""
    sinogram = tifffile.imread(path)
    angles = np.linspace(0, 2 * np.pi, len(sinogram))
    if center is None:
        center = ad.open_scan(path, angles=angles).center
    size = 2 * int(min(center, sinogram.shape[1] - 1 - center))
    return sinogram, angles, center, size


def circle(size):
    y, x = np.indices((size, size)) - (size - 1) / 2
    return np.hypot(x, y) < size / 2 - 2


centers = args.centers or (None, None)
sinogram, angles, center, size = load(args.training, centers[0])
image = ad.fbp(sinogram, angles, size=size, center=center).image
prior = ad.learn_mixture(np.where(circle(size), image, np.nan))

sinogram, angles, center, size = load(args.test, centers[1])
reference = ad.fbp(sinogram, angles, size=size, center=center).image
keep = np.round(np.linspace(0, (len(angles) - 1) / 2, args.views, endpoint=False)).astype(int)
sinogram, angles = sinogram[keep], angles[keep]

rays = sinogram.shape[1]
proj_geom = astra.geom_postalignment(astra.create_proj_geom("parallel", 1.0, rays, angles), (rays - 1) / 2 - center)
sinogram_id = astra.data2d.create("-sino", proj_geom, sinogram)
image_id = astra.data2d.create("-vol", astra.create_vol_geom(size, size))
algorithm_id = astra.algorithm.create(ad.plugin_config(prior, sinogram_id, image_id))
astra.algorithm.run(algorithm_id, 100)

images = {
    "FBP": ad.fbp(sinogram, angles, size=size, center=center).image,
    "SART": ad.sart(sinogram, angles, size=size, center=center).image,
    "TV": ad.tv(sinogram, angles, size=size, center=center).image,
    "DICT": astra.data2d.get(image_id),
}
astra.algorithm.delete(algorithm_id)
astra.data2d.delete([sinogram_id, image_id])

inside, panels = circle(size), {"All views, FBP": reference}
print("Relative error against the full-view image")
for name, image in images.items():
    error = np.linalg.norm((image - reference)[inside]) / np.linalg.norm(reference[inside])
    print(f"{name:5} {error:.4f}")
    panels[f"{args.views} views, {name}: error {error:.3f}"] = image

figure = Figure((20, 4.4), layout="constrained")
for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
    axes.imshow(image * inside, cmap="gray", vmin=0, vmax=np.percentile(reference[inside], 99.8))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(args.output)
