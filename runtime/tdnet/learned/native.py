"""The native decoder takes a light model's tiles to pixels with no graph and no sections."""

import numpy as np

from tdnet.bitstream.fields import damaged
from tdnet.bitstream.tiling import tile_number
from tdnet.learned.graphs import GraphCoder
from tdnet.learned.interface import DecodeJob
from tdnet.model.steps import log_step_of
from tdnet.support import timing
from tdnet.support.threads import stop_if_unwanted
from tdnet_kernels._native import DamagedStreamError, LastPass
from tdnet_kernels.synthesis.decoder import CodedPicture

_TASKS_A_CALL = 32  # a tenth of a second or so; between calls, Python can notice an interrupt
# The edge smoother is a quarter of the synthesis, and the filter most of the rest. What they mend
# grows with the step, and fades as the picture shrinks. Without them, the CID22 validation
# photographs stay within 38 dB up to these steps, the second for each time that a side shrinks.
_COARSEST_FINE_STEP, _COARSEST_UNFILTERED_STEP = 0.45, 0.085
_STAGES = ("cabac", "tucker", "decoder")


class NativeCoder(GraphCoder):
    """It encodes through the graph, like any other model."""

    def _decode(self, job: DecodeJob, preview: bool = False) -> None:
        header, tiles, region, into, wanted, shrink = job
        grid, step, workers = header.grid, header.step, self._workers
        picture = CodedPicture(
            {tile_number(t, grid): tiles[t] for t in tiles} if isinstance(tiles, dict) else tiles,
            (grid.height, grid.width),
            step,
            log_step_of(header.step_code),
            self.model.truncation(header.group),
        )
        target = into.to_host()
        is_packed_rgb = into.shape[2] == 3 and target.flags.c_contiguous
        rgb = target if is_packed_rgb else np.empty((*into.shape[:2], 3), into.dtype)
        corner = region.top, region.left
        decoding = self.model.light_decoder.start(
            picture, rgb, corner, preview, workers.available, _last_pass(step, shrink)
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
        if timing.is_recording():
            for stage, seconds in zip(_STAGES, decoding.seconds(), strict=True):
                if seconds:
                    timing.record(stage, 1000 * seconds)
        if not is_packed_rgb:
            with timing.stage("assemble"):
                into.write(rgb)

    def _preview(self, job: DecodeJob) -> None:
        self._decode(job, preview=True)


def _last_pass(step: float, shrink: float) -> LastPass:
    is_fine = step <= _COARSEST_FINE_STEP
    if shrink < 2:
        return LastPass.FILTER if is_fine and shrink > 1 else LastPass.SMOOTHER
    needs_filter = not is_fine or step > shrink * _COARSEST_UNFILTERED_STEP
    return LastPass.FILTER if needs_filter else LastPass.TRANSFORM
