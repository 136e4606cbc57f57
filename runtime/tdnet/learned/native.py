"""The native decoder takes a light model's tiles to pixels with no graph and no sections."""

import numpy as np

from tdnet.bitstream.fields import damaged
from tdnet.bitstream.tiling import tile_number
from tdnet.learned.graphs import GraphCoder
from tdnet.learned.interface import DecodeJob
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet.support.threads import stop_if_unwanted
from tdnet_kernels._native import DamagedStreamError
from tdnet_kernels.synthesis.decoder import CodedPicture

_TASKS_A_CALL = 32  # a tenth of a second or so; between calls, Python can notice an interrupt
# The edge smoother is a quarter of the synthesis. Up to this step, a photograph that is then shrunk
# stays within 40 dB without it.
_COARSEST_UNSMOOTHED_STEP = 0.45
_STAGES = ("cabac", "tucker", "decoder")


class NativeCoder(GraphCoder):
    """It encodes through the graph, like any other model."""

    def _decode(self, job: DecodeJob, preview: bool = False) -> None:
        header, tiles, region, into, wanted, will_shrink = job
        grid, workers = header.grid, self._workers
        picture = CodedPicture(
            {tile_number(t, grid): tiles[t] for t in tiles} if isinstance(tiles, dict) else tiles,
            (grid.height, grid.width),
            header.step,
            log_step_of(header.step_code),
            self.model.truncation(header.group),
        )
        target = into.to_host()
        is_packed_rgb = into.shape[2] == 3 and target.flags.c_contiguous
        rgb = target if is_packed_rgb else np.empty((*into.shape[:2], 3), into.dtype)
        corner = region.top, region.left
        smooth = not will_shrink or header.step > _COARSEST_UNSMOOTHED_STEP
        decoding = self.model.light_decoder.start(
            picture, rgb, corner, preview, workers.available, smooth
        )
        if wanted is not None:
            decoding.keep_to(wanted)

        def work() -> None:
            try:
                while decoding.work(_TASKS_A_CALL):
                    stop_if_unwanted()
            finally:
                decoding.cancel()  # after an interrupt, the other threads must not carry on

        try:
            workers.together(work, decoding.useful_threads())
        except DamagedStreamError as error:
            raise damaged(str(error)) from error
        for stage, seconds in zip(_STAGES, decoding.seconds(), strict=True):
            if seconds:
                timing.record(stage, 1000 * seconds)
        if not is_packed_rgb:
            with timing.stage("assemble"):
                into.write(rgb)

    def _preview(self, job: DecodeJob) -> None:
        self._decode(job, preview=True)
