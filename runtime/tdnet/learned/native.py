"""A light network's files in the native decoder, which needs no graph and no pieces."""

from collections.abc import Mapping, Sequence

import numpy as np

from tdnet.bitstream.fields import damaged
from tdnet.bitstream.header import Header, step_of
from tdnet.bitstream.tiling import Box, latent_grid
from tdnet.images.pixels import Pixels
from tdnet.model.folder import Model
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet.support.threads import Workers
from tdnet_kernels._native import DamagedStreamError
from tdnet_kernels.synthesis.decoder import CodedPicture
from tdnet_kernels.tiles import TileCode

_TASKS_A_CALL = 32  # a tenth of a second or so; between calls, Python can notice an interrupt
_STAGES = ("cabac", "tucker", "decoder")


def decode_natively(
    model: Model,
    workers: Workers,
    header: Header,
    tiles: Sequence[bytes] | Mapping[int, TileCode],
    region: Box,
    preview: bool = False,
    wanted: Sequence[Box] | None = None,
) -> Pixels:
    """The RGB pixels of `region`. That of a preview is in positions."""
    grid = latent_grid(header.width, header.height, header.block)
    picture = CodedPicture(
        tiles,
        (grid.height, grid.width),
        step_of(header.step_code),
        log_step_of(header.step_code),
        model.truncation(header.group),
    )
    rgb = np.empty((region.height, region.width, 3), np.uint8)
    corner = region.top, region.left
    decoding = model.light_decoder.start(picture, rgb, corner, preview, workers.available)
    if wanted is not None:
        decoding.keep_to(wanted)

    def work() -> None:
        try:
            while decoding.work(_TASKS_A_CALL):
                pass
        finally:
            decoding.cancel()  # after an interrupt, the other threads must not carry on

    try:
        workers.together(work, decoding.useful_threads())
    except DamagedStreamError as error:
        raise damaged(str(error)) from error
    for stage, seconds in zip(_STAGES, decoding.seconds(), strict=True):
        if seconds:
            timing.record(stage, 1000 * seconds)
    return turned_back(rgb, header.colours)


def turned_back(rgb: Pixels, colours: bytes | None) -> Pixels:
    """Undoes a colour factor, in place."""
    if colours is None:
        return rgb
    from tdnet_kernels.tucker.colours import turning_back

    with timing.stage("tucker"):
        return turning_back(colours).apply(rgb, out=rgb)
