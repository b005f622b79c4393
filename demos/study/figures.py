"""The three kinds of figure in the paper: pictures, curves and contours."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import astra_dict as ad


@dataclass
class Picture:
    title: str
    image: np.ndarray
    limits: Sequence[float] = (0, 1)

    def draw(self, axes: Axes) -> None:
        axes.imshow(self.image, cmap="gray", vmin=self.limits[0], vmax=self.limits[1])
        axes.set_axis_off()


@dataclass
class Curves:
    title: str
    labels: tuple[str, str]
    x: Sequence[float]
    curves: dict[str, Sequence[float]]

    def draw(self, axes: Axes) -> None:
        for name, values in self.curves.items():
            axes.semilogx(self.x, values, "s--" if name.startswith("box") else "o-", label=name, markersize=3)
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        axes.legend(fontsize="x-small")


@dataclass
class Contours:
    """Errors of shape (len(y), len(x)), with a cross at the least."""

    title: str
    labels: tuple[str, str]
    x: Sequence[float]
    y: Sequence[float]
    errors: np.ndarray

    def draw(self, axes: Axes) -> None:
        # Levels crowd towards the least error, where the choice is made.
        levels = self.errors.min() * np.array([1, 1.005, 1.01, 1.02, 1.04, 1.08, 1.15, 1.3])
        colours = ["#fde725", "#a0da39", "#4ac16d", "#1fa187", "#277f8e", "#365c8d", "#46327e", "#440154"]
        filled = axes.contourf(self.x, self.y, self.errors, levels, colors=colours, extend="max")
        axes.figure.colorbar(filled, ax=axes, label="RE", format="%.3f")
        row, column = np.unravel_index(self.errors.argmin(), self.errors.shape)
        axes.plot(self.x[column], self.y[row], "rx", clip_on=False)
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1], yscale="log")
        axes.set_xscale("log" if self.x[-1] > 10 * self.x[0] else "linear")


def mosaic(dictionary: ad.Dictionary, across: int = 10) -> np.ndarray:
    """The first atoms in a square, each over its own maximum, with white lines between them."""
    across = min(across, int(dictionary.atoms.shape[1] ** 0.5))
    tiles = dictionary.atoms.T[: across**2].reshape(across, across, *dictionary.patch_shape)
    tiles = tiles / np.maximum(tiles.max(axis=(2, 3), keepdims=True), 1e-9)
    tiles = np.pad(tiles, ((0, 0), (0, 0), (0, 1), (0, 1)), constant_values=1)
    return np.hstack(np.hstack(tiles))[:-1, :-1]


def save(path: Path, rows: Sequence[Sequence[Picture | Curves | Contours]], inches: float = 3.4) -> None:
    columns = max(map(len, rows))
    figure = Figure((inches * columns, 0.95 * inches * len(rows)), dpi=100, layout="constrained")
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):
            axes = figure.add_subplot(len(rows), columns, i * columns + j + 1)
            panel.draw(axes)
            axes.set_title(panel.title, fontsize="medium", parse_math=False)
    figure.savefig(path)
