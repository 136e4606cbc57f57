"""Many files become one RGB array on the backend's device here, cropped and resized on the way."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple

from tdnet.bitstream.container import Container, Part
from tdnet.bitstream.source import TdnFile
from tdnet.bitstream.tiling import Box
from tdnet.decoding.compose import Canvas
from tdnet.decoding.decode import Decoder, Region, as_array, checked_region
from tdnet.errors import TDNetError
from tdnet.images.planes import Planes
from tdnet.support import timing
from tdnet.support.attempts import gathered

_RUNS_ON_A_GPU = 2  # the host prepares one while the device decodes the other
_MOST_SHRINK = 1.5


class _Crop(NamedTuple):
    number: int  # in the batch
    container: Container
    box: Box

    def shrink(self, width: int, height: int) -> float:
        """It is understated, so that a photograph's crop stays within 40 dB at any size."""
        ratio = min(self.box.width / width, self.box.height / height)
        return min(ratio, _MOST_SHRINK) if self.container.header.window is None else 1


def decode_batch(
    decoder: Decoder,
    files: Sequence[TdnFile],
    regions: Sequence[Region | None] | None,
    size: tuple[int, int] | None,
) -> Any:
    _check(decoder, files, regions, size)
    crops = _crops(decoder, files, regions, must_match=size is None)
    first = next(crops)
    width, height = map(int, (first.box.width, first.box.height) if size is None else size)
    machine, shape = decoder.machine, (len(files), height, width, 3)
    try:  # it opens the first file's model
        stack = decoder.empty((len(files) * height, width, 3), first.container.header)
    except TDNetError as refusal:
        raise _of_file(0, refusal) from refusal

    at_once = _RUNS_ON_A_GPU if machine.batch_pixels else machine.workers.threads + 2
    most = machine.batch_pixels // at_once
    runs = gathered(chain([first], crops), lambda crop: crop.box.area, lambda: most)
    fill, run = partial(_fill, decoder, stack, height), next(runs)
    if len(run) == len(files) or machine.workers.threads == 1:  # the threads go to its tiles
        list(map(fill, chain([run], runs)))
    else:
        list(machine.workers.stream(fill, chain([run], runs), at_once))
    return as_array(stack, shape)


def _check(decoder: Decoder, files: Sequence[TdnFile], regions: Any, size: Any) -> None:
    if not files:
        raise TDNetError(
            "a batch needs a list of one or more files; give each one's bytes or path."
        )
    if regions is not None and len(regions) != len(files):
        raise TDNetError(
            f"there are {len(files)} files and {len(regions)} regions; give one for each file."
        )
    if size is not None:
        sides = tuple(size) if hasattr(size, "__len__") else ()
        if len(sides) != 2 or not all(isinstance(side, Integral) for side in sides):
            raise TDNetError(f"the size is {size!r}; give (width, height) in pixels.")
        decoder.limits.check_size(*map(int, sides))


def _crops(
    decoder: Decoder,
    files: Sequence[TdnFile],
    regions: Sequence[Region | None] | None,
    must_match: bool,
) -> Iterator[_Crop]:
    """Files are unpacked only as they are needed, which keeps the memory bounded."""
    common = None
    for index, data in enumerate(files):
        try:
            container = decoder.unpacked(data)
            box = checked_region(None if regions is None else regions[index], container.header)
            common = common or (box.width, box.height)
            if must_match and (box.width, box.height) != common:
                raise TDNetError(
                    "it gives {}x{} pixels and file 0 gives {}x{}; give a size, or regions of "
                    "one size.".format(box.width, box.height, *common)
                )
        except TDNetError as refusal:
            raise _of_file(index, refusal) from refusal
        yield _Crop(index, container, box)


def _fill(decoder: Decoder, stack: Planes, height: int, run: Sequence[_Crop]) -> None:
    """A crop that has its result's shape is decoded in its place. Any other is then resized."""
    targets = [stack[index * height : (index + 1) * height,] for index, _, _ in run]
    shapes = [(box.height, box.width, _planes_of(container)) for _, container, box in run]
    odd = [number for number, shape in enumerate(shapes) if shape != targets[number].shape]
    spare = dict(zip(odd, stack.beside([shapes[n] for n in odd]), strict=True)) if odd else {}
    width = stack.shape[1]
    canvases = [
        Canvas(
            crop.container, crop.box, spare.get(n, targets[n]), shrink=crop.shrink(width, height)
        )
        for n, crop in enumerate(run)
    ]
    for crop, refusal in zip(run, decoder.fill_colours(canvases), strict=True):
        if refusal:
            raise _of_file(crop.number, refusal) from refusal
    if spare:
        with timing.stage("resize"):
            stack.resize([(planes, targets[number]) for number, planes in spare.items()])


def _planes_of(container: Container) -> int:
    return 1 if container.header.grey and Part.MODE not in container.parts else 3


def _of_file(index: int, refusal: TDNetError) -> TDNetError:
    return TDNetError(f"file {index} of the batch: {refusal}")
