"""A deep picture's finest steps keep within the limit on symbols, and the finest gives 56 dB."""

import numpy as np

from tdnet.bitstream.container import Part, pack, unpack
from tdnet.bitstream.depth import pack_marks, stated_depth, stored_marks
from tdnet.encoding.request import Request
from tdnet.images.picture import Picture
from tdnet.learned.interface import Codes, EncodeJob, Streams
from tdnet.learned.streams import row_by_row, write_tiles
from tdnet.metrics.psnr import psnr
from tdnet.model.steps import step_code
from tdnet_kernels._native import MAX_SYMBOL

_MARGIN = 1.01
_LEAST_TOP_PSNR = 56.05  # dB; another decoder may round a little differently


def may_overflow(job: EncodeJob, request: Request) -> bool:
    """A white patch on black can, but never at the steps of 8-bit pictures."""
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


def with_the_worst_marked(data: bytes, picture: Picture, request: Request) -> bytes:
    """If the file of quality 100 falls short, the fewest samples that mend it become exact."""
    if request.model is not request.decoder.models.default:  # which fine_model.py then tries
        return data
    file, values = unpack(data, request.limits), picture.pixels
    depth = stated_depth(file)
    assert depth is not None
    decoded = request.decoder.colours(file, file.header.whole, full_depth=True)
    lacking = _LEAST_TOP_PSNR - psnr(values, decoded, picture.alpha, depth)
    if lacking <= 0:
        return data
    with np.errstate(invalid="ignore"):  # in the gaps
        errors = np.nan_to_num(np.subtract(values, decoded, dtype=float), copy=False)
    if picture.alpha is not None:
        errors[~(picture.alpha > 0)] = 0
    rising = np.sort(np.square(errors, out=errors), axis=None)
    sums = rising.cumsum()
    marked = errors >= rising[np.searchsorted(sums, sums[-1] * 10 ** (-lacking / 10))]
    if marks := stored_marks(file, depth):
        marked |= marks.where
    return pack(file._replace(parts={**file.parts, Part.MARKS: pack_marks(values, marked)}))


def _largest(codes: Codes) -> int:
    return max(int(np.abs(code.symbols).max()) for code in codes.values())
