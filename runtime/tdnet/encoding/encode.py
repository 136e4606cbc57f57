"""Pictures become the bytes of their files here, in the steps that docs/architecture.md lists."""

from collections.abc import Sequence

from tdnet.encoding.draft import Draft
from tdnet.encoding.gain_map import gain_map_file
from tdnet.encoding.lossless import lossless_container
from tdnet.encoding.rate.search import meet_target
from tdnet.encoding.request import Request
from tdnet.encoding.writer import FileWriter
from tdnet.images.picture import Picture
from tdnet.learned.interface import EncodeJob, Streams
from tdnet.support.attempts import Attempt, attempting, result_of


def encode_pictures(pictures: Sequence[Attempt[Picture]], request: Request) -> list[Attempt[bytes]]:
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
