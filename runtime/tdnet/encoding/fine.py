"""At a deep picture's finest steps, a white patch on black can pass the limit on symbols."""

import numpy as np

from tdnet.encoding.request import Request
from tdnet.learned.interface import Codes, EncodeJob, Streams
from tdnet.learned.streams import row_by_row, write_tiles
from tdnet.model.steps import step_code
from tdnet_kernels._native import MAX_SYMBOL

_MARGIN = 1.01


def may_overflow(job: EncodeJob, request: Request) -> bool:
    """The steps of 8-bit pictures never do."""
    return job.header.step_code < request.model.quality_code(100) and job.header.group is None


def within_the_limit(job: EncodeJob, request: Request) -> tuple[EncodeJob, Streams]:
    """The job comes back with its step, or else the finest that fits, and with its tiles."""
    coder, header = request.coder(), job.header
    codes = coder.analyse(job, header.step)
    if _largest(codes) >= MAX_SYMBOL:
        coarser = 4 * header.step
        needed = _MARGIN * coarser * _largest(coder.analyse(job, coarser)) / MAX_SYMBOL
        job = job._replace(header=header._replace(step_code=step_code(max(needed, header.step))))
        codes = coder.analyse(job, job.header.step)
    return job, row_by_row([write_tiles(coder.model, request.machine.workers, job.header, codes)])


def _largest(codes: Codes) -> int:
    return max(int(np.abs(code.symbols).max()) for code in codes.values())
