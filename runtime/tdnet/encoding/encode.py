"""Pictures become the bytes of their files here, in the steps that docs/architecture.md lists."""

from collections.abc import Sequence
from dataclasses import replace

from tdnet.encoding.draft import Draft
from tdnet.encoding.gain_map import gain_map_file
from tdnet.encoding.lossless import lossless_container
from tdnet.encoding.rate.search import meet_target
from tdnet.encoding.request import Request
from tdnet.encoding.writer import FileWriter
from tdnet.images.picture import Picture
from tdnet.learned.interface import EncodeJob, Streams
from tdnet.support.attempts import Attempt, attempting, result_of

_LEVELLING_QUALITY, _LEVELLING_PSNR = 97, 48  # above these, the default model has the better PSNR


def encode_pictures(pictures: Sequence[Attempt[Picture]], request: Request) -> list[Attempt[bytes]]:
    target, default = request.target, request.decoder.models.default
    are_deep = [isinstance(picture, Picture) and picture.depth is not None for picture in pictures]
    if request.model is default or not any(are_deep):
        return _encode(pictures, request)
    # The model tuned for PSNR levels off, and only 8-bit pictures have an exact layer to mend that.
    finer = replace(request, model=default, rate=target.rate(default))
    is_fine = (target.quality or 0) > _LEVELLING_QUALITY or (target.psnr or 0) > _LEVELLING_PSNR

    def encode_one(index: int) -> Attempt[bytes]:
        (data,) = _encode([pictures[index]], finer if is_fine and are_deep[index] else request)
        is_missed = target.psnr and are_deep[index] and not (is_fine or isinstance(data, bytes))
        return _encode([pictures[index]], finer)[0] if is_missed else data

    return request.machine.workers.map(encode_one, range(len(pictures)))


def _encode(pictures: Sequence[Attempt[Picture]], request: Request) -> list[Attempt[bytes]]:
    each, rate = request.machine.workers.map, request.rate

    def writer_for(picture: Picture) -> FileWriter:
        return FileWriter(picture, request, gain_map_file(picture, request, encode_pictures))

    writers = each(attempting(writer_for), pictures)
    if request.target.lossless:
        return each(attempting(lambda w: w.file(lossless_container(w.picture, request))), writers)

    drafts = each(attempting(lambda writer: Draft(writer, request)), writers)
    if rate is None:  # a size or a PSNR takes a search, which is each picture's own
        return each(attempting(lambda draft: meet_target(draft, request)), drafts)
    if request.passes:  # and so does a higher effort
        return each(attempting(lambda draft: draft.file_at(rate)), drafts)

    jobs = each(attempting(lambda draft: draft.job(rate)), drafts)
    batch = [job for job in jobs if isinstance(job, EncodeJob)]
    coded = iter(request.coder().encode(batch) if batch else ())
    tiles = [next(coded) if isinstance(job, EncodeJob) else job for job in jobs]

    def finish(pair: tuple[Attempt[Draft], Attempt[Streams | None]]) -> bytes:
        return result_of(pair[0]).file_at(rate, result_of(pair[1]))

    return each(attempting(finish), [*zip(drafts, tiles, strict=True)])
