"""The work of one volume, in a form that any worker can do a part of."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from ..formats.limits import MAX_SIDE
from ..operators.geometry import parallel_geometry
from ..operators.projector import Projector
from ..runtime.arrays import Array
from ..runtime.checks import whole_number
from ..runtime.threads import limit_threads
from ..scans.prepare import Sinogram
from ..scans.scan import Scan, SinogramReader, reader_of
from .method import Method, Slice, slices_to_tune_on


@dataclass(frozen=True)
class FinishedSlice:
    index: int
    image: Array
    masked: Counter[str]


@dataclass(frozen=True, eq=False)
class Job:
    reader: SinogramReader
    method: Method
    center: float
    size: int
    margin: int
    _projectors: dict[int | None, Projector] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, scan: Scan, method: Method, size: int | None) -> "Job":
        side = scan.size if size is None else whole_number(size, "size")
        # A smaller slice is cut from the whole field, since the rays cross the rest of the sample too.
        # FBP needs no margin: it computes each pixel by itself.
        margin = 0 if method.name == "fbp" else max(0, -(-(scan.size - side) // 2) + scan.margin)
        if side + 2 * margin > MAX_SIDE:
            raise ValueError(
                f"A slice of {side + 2 * margin} pixels a side is past the limit of {MAX_SIDE}. Use --binning."
            )
        return cls(reader_of(scan), method, scan.center, side, margin)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_projectors": {}}

    @property
    def grid(self) -> int:
        """The side of the image that is solved for."""
        return self.size + 2 * self.margin

    def problem(self, sinogram: Sinogram, gpu: int | None = None) -> Slice:
        if gpu not in self._projectors:
            geometry = parallel_geometry(self.reader.angles, self.reader.rays, (self.grid, self.grid), self.center)
            self._projectors[gpu] = Projector(*geometry, gpu_index=gpu)
        return sinogram.values, self._projectors[gpu], sinogram.weights

    def crop(self, image: Array) -> Array:
        return image[self.margin : self.margin + self.size, self.margin : self.margin + self.size].copy()

    def tuned(self, total: int, progress: bool) -> tuple["Job", list[FinishedSlice]]:
        """The job with its parameters found, and the slices that were finished on the way."""
        if not self.method.searches:
            return self, []
        chosen = slices_to_tune_on(self.reader.filled_slices, total)
        sinograms = {at: self.reader.read_one(at) for at in chosen}
        method, images = self.method.tuned({at: self.problem(one) for at, one in sinograms.items()}, progress)
        finished = [FinishedSlice(at, self.crop(image), sinograms[at].masked) for at, image in images.items()]
        return replace(self, method=method), finished

    def run(self, slices: range, threads: int, gpu: int | None = None) -> Iterator[FinishedSlice]:
        for index, sinogram in zip(slices, self.reader.read(slices), strict=True):
            with limit_threads(threads):
                image = self.method.image(*self.problem(sinogram, gpu))
            yield FinishedSlice(index, self.crop(image), sinogram.masked)
