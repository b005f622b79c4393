"""A scan whose axis lies along the detector's rows."""

import numpy as np

from ..formats.frames import Frames, spread
from ..formats.source import Source
from ..runtime.arrays import Array

AXES = ("vertical", "horizontal")
HORIZONTAL = "the sample moves up and down, as about a horizontal axis; if so, say --axis horizontal"
_MOST_READINGS = 2**24


class TransposedFrames(Frames):
    """Another stack with rows and columns exchanged."""

    def __init__(self, stack: Frames) -> None:
        frames, rows, columns = stack.shape
        super().__init__(stack.name, (frames, columns, rows), stack.dtype, stack.files)
        self._stack = stack

    def read(self, frames: Array, rows: Array) -> Array:
        block = np.empty((len(frames), len(rows), self.shape[2]), np.float32)
        step = max(1, _MOST_READINGS // (self.shape[1] * self.shape[2]))
        for at in range(0, len(frames), step):
            whole = self._stack.read(frames[at : at + step], np.arange(self.shape[2]))
            block[at : at + step] = whole[..., rows].swapaxes(1, 2)
        return block


def transpose(source: Source) -> None:
    source.projections = TransposedFrames(source.projections)
    source.flats = TransposedFrames(source.flats) if source.flats else None
    source.darks = TransposedFrames(source.darks) if source.darks else None
    source.notes["axis"] = "horizontal, as given; --rows counts the frames' columns, and --center their rows"


def looks_horizontal(projections: Frames, is_linear: bool) -> bool:
    """Whether matter moves between rows and stays in its column, as the sample turns. No flats are needed for that."""
    views, rows, columns = projections.shape
    if views < 6 or rows < 16:
        return False
    frames = projections.read(spread(views, 7), spread(rows, 96))[..., :: max(1, columns // 128)]
    frames = np.nan_to_num(frames, posinf=0, neginf=0)
    if not is_linear:
        frames = np.log(np.maximum(frames, 0.01 * abs(np.median(frames)) + 1e-30))
    changes = frames - np.median(frames, 0)
    changes -= changes.mean((1, 2), keepdims=True)
    of_rows, of_columns = (np.median(changes.mean(axis).std(1)) for axis in (2, 1))
    # Noise and fine detail average out by the root of their number, which differs between rows and columns.
    by_chance = np.median(changes.std((1, 2))) / np.sqrt(frames.shape[2])
    allowance = np.sqrt(frames.shape[1] / frames.shape[2])
    is_uneven = of_rows > of_columns * min(2 * max(allowance, 1), 3 * allowance)
    # A beam whose stripes move up and down changes the rows too, but far less than a sample does.
    return bool(is_uneven and of_rows > max(1.5 * by_chance, 0.03 * np.median(frames.std((1, 2)))))
