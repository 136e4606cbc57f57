"""Runs the light network's CUDA synthesis on regions of pictures.

As a script it checks awkward ones under a sanitizer:
python -m tests.kernels.cuda.light_cases address|thread
"""

import sys
from contextlib import ExitStack
from functools import cache
from typing import NamedTuple

import numpy as np

from tdnet.learned.cuda.device import Device
from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.light.jobs import REGION, choose_tiles
from tdnet_kernels.cuda.light.source import Program
from tdnet_kernels.cuda.light.weights import Weights
from tdnet_kernels.cuda.parsed import Channels, packed_codes, tile_table
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.tiles import Truncation
from tests import reference_synthesis
from tests.kernels.light_models import banded_tables, coded_picture, random_weights
from tests.support import BASE, CHANNELS, levels_apart

LAYOUT = Channels(CHANNELS, BASE, 3)
WEIGHTS, CODER = random_weights(), TileCoder(banded_tables())
PLAIN, SMOOTHED = 0.1, 0.15  # steps on either side of where the smoother begins
ALIGNED = Truncation((20, 25, 9), 2, BASE, True)
UNTOUCHED = 77


class Case(NamedTuple):
    size: tuple[int, int]  # in positions
    step: float
    truncation: Truncation | None = None
    box: tuple[int, int, int, int] | None = None
    planes: int = 3
    planar: bool = False  # the target's planes lie apart, and its rows go upwards
    strength: float = 3.0

    @property
    def edges(self):
        return self.box or (0, 0, 8 * self.size[1], 8 * self.size[0])

    @property
    def coded(self):
        return _coded(self.size, self.step, self.truncation, self.strength)

    def cut(self, picture):
        left, top, right, bottom = self.edges
        return picture[top:bottom, left:right]

    def expected(self, weights=WEIGHTS):
        return self.cut(reference_synthesis.picture(weights, self.coded[2], self.step))


@cache
def _coded(*arguments):
    return coded_picture(CODER, *arguments)


def _regions_and_tiles(cases, weights):
    """Each gets only the tiles that it reaches, and only the detail there that it should read."""
    regions, tables, codes = np.zeros(len(cases), REGION), [], []
    for region, case in zip(regions, cases, strict=True):
        region["size"], region["step"], region["box"] = case.size, case.step, case.edges
        region["planes"], region["grouped"] = case.planes, case.truncation is not None
        region["levels_at_maxima"] = bool(case.truncation and case.truncation.levels_at_maxima)
    for number, tile, size, rows in zip(*choose_tiles(regions, weights), strict=True):
        picture, all_codes, _ = cases[number].coded
        codes.append(all_codes[tile]._replace(symbols=all_codes[tile].symbols.copy()))
        codes[-1].symbols[rows:, :, 3:] = 0
        tables.append(tile_table([size], picture.log_step, picture.truncation, LAYOUT))
    return regions, packed_codes(np.concatenate(tables), codes, LAYOUT)


def _targets(cases, canvas):
    """Views that lie in one canvas, with a margin round each."""
    for layer, case in zip(canvas, cases, strict=True):
        left, top, right, bottom = case.edges
        if case.planar:
            layer = layer.reshape(3, *layer.shape[:2]).transpose(1, 2, 0)[::-1]
        yield layer[1 : 1 + bottom - top, 4 : 4 + right - left, : case.planes]


def on_device(cases, arrays=WEIGHTS, tuning=None, build=None, **options):
    """The pixels of each case, all from one call."""
    device = Device(0)
    from tdnet_kernels.cuda.light.synthesis import DeviceSynthesis, LightKernels
    from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream, wait_for

    program = Program(Weights(arrays), BASE, device.architecture, tuning)
    cubin, _ = (build or compiler.compile_cubin)(program.source(), device.architecture)
    regions, (buffer, offsets) = _regions_and_tiles(cases, program.weights)
    width, height = (regions["box"][:, 2:] - regions["box"][:, :2]).max(axis=0).tolist()
    with device.current(), ExitStack() as resources:
        stream, kernels = new_stream(), LightKernels(cubin, program)
        resources.callback(kernels.unload)
        synthesis = DeviceSynthesis(kernels, stream, **options)
        parsed, canvas = MirroredBuffer(stream), MirroredBuffer(stream)
        for resource in (synthesis, parsed, canvas):
            resources.callback(resource.free)
        parsed.reserve(buffer.shape, np.uint8)[:] = buffer
        canvas.reserve((len(cases), height + 2, width + 5, 3), np.uint8)[:] = UNTOUCHED
        targets = list(_targets(cases, canvas.host))
        for region, target in zip(regions, targets, strict=True):
            region["target"] = canvas.address + target.ctypes.data - canvas.host.ctypes.data
            region["strides"] = target.strides
        parsed.upload()
        canvas.upload()
        synthesis.queue(offsets.moved(parsed.address), regions)
        canvas.download()
        wait_for(stream)
        pictures = [target.copy() for target in targets]
        for target in targets:
            target[:] = UNTOUCHED
        assert np.all(canvas.host == UNTOUCHED)
        del stream, targets, target
    return pictures


def main(sanitizer):
    from tests import standin

    cases = [Case((4, 4), SMOOTHED, Truncation((20, 25, 30), 2, BASE, True))]
    if sanitizer == "address":  # the other is slow, and looks at one block at a time anyway
        cases += [
            Case((4, 44), SMOOTHED, ALIGNED, (290, 3, 351, 30)),
            Case((44, 4), PLAIN, box=(0, 300, 32, 352), planar=True),
            Case((20, 20), SMOOTHED, box=(77, 77, 78, 78)),
        ]
    with standin.installed() as driver:

        def build(source, architecture):
            return driver.compile(source, architecture, sanitizer)

        for case, pixels in zip(cases, on_device(cases, build=build, scratch_bytes=0), strict=True):
            assert levels_apart(pixels, case.expected()) <= 1
        if sanitizer == "address":  # floats overflow here, and must still give sound indices
            huge = {name: 1e4 * array for name, array in WEIGHTS.items() if "filter" in name}
            loud = [Case((8, 8), 16.0, group, strength=1e5) for group in (None, ALIGNED)]
            on_device(loud, WEIGHTS | huge | {"synthesis": WEIGHTS["synthesis"] * 1e5}, build=build)
    print("all kernels agree")


if __name__ == "__main__":
    main(*sys.argv[1:])
