"""Tiles for the device's entropy coder, and the checks that hold it to the CPU's.

Run as a program, it makes those checks under a sanitizer.
"""

import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.testing import assert_array_equal

from tdnet.learned.cuda.device import Device
from tdnet.model.folder import TABLES
from tdnet_kernels._native import FAULTS, MAX_CHUNKS, TILE, DamagedStreamError
from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.coder_source import Tuning, coder_program
from tdnet_kernels.cuda.parsed import Channels, Layout, tile_table
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.entropy.streams import MeansStream, means_scale
from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker import layer
from tests.kernels.light_models import banded_tables
from tests.support import ROOT, SHIPPED_MODELS, sparse_tile

FOLDERS = {
    "light": SHIPPED_MODELS / "light",
    "compact": SHIPPED_MODELS / "compact",
    "paper": ROOT / "tests" / "frozen" / "v2" / "paper",
}


class Model:
    def __init__(self, tables, tuning):
        self.tables, self.coder = tables, TileCoder(tables)
        self.program = coder_program(tables, tuning)
        self.channels = Channels(*tables["layout"].tolist())
        base = self.channels.base
        self.truncations = [
            None,
            Truncation((30, 25, 23), 4, base, True),
            Truncation((24, 30, 5), 3, base, False, (0.5, 3.0)),
        ]


@cache
def model(name):
    if name == "odd":  # no size is a whole run, and no choice is the default
        return Model(banded_tables(band=40, summary=16, state=48), Tuning(8, 1, 16, False))
    return Model(dict(np.load(FOLDERS[name] / TABLES)), Tuning())


class Case(NamedTuple):
    code: TileCode
    log_step: int
    truncation: Truncation | None
    stream: bytes

    @property
    def size(self):
        return self.code.symbols.shape[:2]


def case_of(model, code, log_step=-200, truncation=None):
    return Case(code, log_step, truncation, model.coder.encode(code, log_step, truncation))


def sound_cases(model, shapes=((4, 4, 0), (8, 12, 2), (12, 4, 9), (4, 8, 4000))):
    """Each (height, width, strength) comes at full rank and in both kinds of group."""
    random, cases = np.random.default_rng(0), []
    if not model.channels.mean_planes:
        shapes = [*shapes, (1, 1, 9), (1, 3, 9), (5, 1, 9), (3, 2, 9)]
    for height, width, strength in shapes:
        for truncation in model.truncations:
            tile = sparse_tile(random, height, width, model.channels.total, strength)
            tile += strength and random.random(tile.shape) < 0.004  # after a position could end
            code = layer.quantize(layer.decompose(tile, truncation), truncation)
            cases.append(case_of(model, code, int(random.integers(-400, 40)), truncation))
    return cases


def damaged_cases(model, count):
    random, damaged = np.random.default_rng(1), []
    sound = sound_cases(model, [(4, 4, 3), (4, 8, 40)])[:6]
    for index in range(count):
        case = sound[index % len(sound)]
        stream, place = bytearray(case.stream), random.integers(len(case.stream))
        match random.integers(6):
            case 0:
                stream[place] ^= 1 << random.integers(8)
            case 1:
                del stream[place:]
            case 2:
                stream[place:] = 300 * b"\xff"
            case 3:
                stream += random.bytes(9)
            case 4:
                stream = random.bytes(200)
            case 5:
                stream[:place] = place * b"\xff"
        damaged.append(case._replace(stream=bytes(stream)))
    return damaged


def table_of(model, cases):
    table = np.concatenate(
        [tile_table([c.size], c.log_step, c.truncation, model.channels) for c in cases]
    )
    table["means_scale"] = [means_scale(case.stream, False) for case in cases]
    return table


class Card:
    def __init__(self, model, cubin, resources):
        from tdnet_kernels.cuda.coder import CoderKernels, DeviceParser, DeviceWriter, HostParser
        from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream

        self.model, self.stream = model, new_stream()
        kernels = CoderKernels(cubin, model.program)
        resources.callback(kernels.unload)
        resources.callback(setattr, self, "stream", None)
        self.parser, self.writer = (
            DeviceParser(kernels, self.stream),
            DeviceWriter(kernels, self.stream),
        )
        self.host_parser = HostParser(model.coder, model.channels, self.stream)
        self.dense = [MirroredBuffer(self.stream) for _ in range(3)]
        for member in (self.parser, self.writer, self.host_parser, *self.dense):
            resources.callback(member.free)

    def parse(self, cases, rows=None, on_host=False, **options):
        """Each tile's code and status, as a kernel that follows would find them."""
        from pycuda import driver

        from tdnet_kernels.cuda.memory import wait_for

        table, parser = table_of(self.model, cases), self.host_parser if on_host else self.parser
        if rows is not None:
            table["rows"] = rows
        parsed = parser.queue(table, [case.stream for case in cases], **options)
        layout = Layout(table, self.model.channels)
        arrays = layout.views(driver.pagelocked_empty(layout.size, np.uint8))
        for array, address in zip(arrays, parsed, strict=True):
            if array.size:
                driver.memcpy_dtoh_async(array, address, self.stream)
        wait_for(self.stream)
        assert_array_equal(arrays[-1], parser.statuses())
        codes = [self._dense_code(index, *arrays[:-1]) for index in range(len(cases))]
        return codes, parser.statuses().tolist()

    def write(self, cases):
        channels, count = self.model.channels, len(cases)
        symbols = np.concatenate([case.code.symbols for case in cases], axis=None)
        self.dense[0].reserve(symbols.shape, np.int16)[:] = symbols
        pitch = max(TILE, channels.depth)
        factors = self.dense[1].reserve((count, 3, pitch, pitch), np.int16)
        ranges = self.dense[2].reserve((count, MAX_CHUNKS, 2), np.int32)
        for index, (code, *_) in enumerate(cases):
            for mode, factor in enumerate(code.factors):
                factors[index, mode, : len(factor), : len(factor)] = factor
                ranges[index, : len(code.ranges)] = code.ranges
        for buffer in self.dense:
            buffer.upload()
        self.writer.queue(table_of(self.model, cases), *(buffer.address for buffer in self.dense))
        return self.writer.streams()

    def _dense_code(self, index, tiles, means, starts, entries, factors, ranges):
        """This follows the comment in parsed.cu."""
        tile, (total, _, planes) = tiles[index], self.model.channels
        height, width = int(tile["height"]), int(tile["width"])
        symbols = np.zeros((height, width, total), np.int16)
        if planes:
            blocks = means[tile["first_mean"] :][: height * width * 3].reshape(
                -1, width // 4, 4, 4, 3
            )
            symbols[..., :3] = blocks.swapaxes(1, 2).reshape(height, width, 3)
        starts = starts[tile["first_start"] :][: height * width + 1]
        assert tile["first_entry"] == starts[0] <= starts[-1] <= starts[0] + tile["room"]
        positions = np.repeat(np.arange(height * width), np.diff(starts))
        channels, values = entries[starts[0] : starts[-1]].view(np.int16).reshape(-1, 2).T
        assert values.all()
        assert (np.diff(positions * total + channels) > 0).all()
        symbols.reshape(-1, total)[positions, planes + channels] = values
        if not tile["chunks"]:
            return TileCode(symbols)
        sides = np.array([height, width, self.model.channels.depth])
        flat = np.split(factors[tile["first_factor"] :], np.cumsum(sides**2))
        squares = tuple(
            part.reshape(side, side).copy() for part, side in zip(flat, sides, strict=False)
        )
        return TileCode(
            symbols, squares, ranges.reshape(-1, MAX_CHUNKS, 2)[index, : tile["chunks"]].copy()
        )


@contextmanager
def card_for(model, cubin=None):
    device = Device(0)
    cubin = cubin or _cubin(model.program.source, device.architecture, compiler.compile_cubin)
    with device.current(), ExitStack() as resources:
        yield Card(model, cubin, resources)


@cache
def _cubin(source, architecture, compile_cubin):
    return compile_cubin(source, architecture)[0]


def assert_same_code(found, expected):
    for one, other in zip(
        (found.symbols, found.ranges, *found.factors),
        (expected.symbols, expected.ranges, *expected.factors),
        strict=True,
    ):
        assert_array_equal(one, other)


def check_reading(card, cases, **options):
    """It returns the statuses, which are the CPU's."""
    codes, statuses = card.parse(cases, **options)
    for case, code, status in zip(cases, codes, statuses, strict=True):
        try:
            expected = card.model.coder.decode(
                case.stream, case.size, case.log_step, case.truncation
            )
        except DamagedStreamError as error:
            assert FAULTS[status] == str(error)  # noqa: PT017
            assert not any(np.any(array) for array in (code.symbols, code.ranges, *code.factors))
        else:
            assert status == 0
            assert_same_code(code, expected)
    return statuses


def check_writing(card, cases):
    found = [(stream, stream.head_size) for stream in card.write(cases)]
    assert found == [(case.stream, case.stream.head_size) for case in cases]


def heads_and_sketches(cases):
    heads = [(case, case.stream[: case.stream.head_size]) for case in cases]
    return [
        case._replace(stream=MeansStream(head, scale))
        for scale in (1, 3, 1025)
        for case, head in heads
    ]


def main(sanitizer):
    from tests import standin

    light = model("light")
    with standin.installed() as driver:
        cubin, _ = driver.compile(light.program.source, 86, sanitizer)
        slow = sanitizer == "thread"
        sound = sound_cases(light, [(4, 4, 2)] if slow else [(4, 40, 2), (40, 4, 1), (4, 4, 4000)])
        with card_for(light, cubin) as card:
            check_writing(card, sound)
            check_reading(card, sound + heads_and_sketches(sound[:1]))
            check_reading(card, damaged_cases(light, 3 if slow else 40), roomy=True)
    print("the coder agrees")


if __name__ == "__main__":
    main(sys.argv[1])
