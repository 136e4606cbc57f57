"""A Codec has the public calls, with pictures on one side and .tdn bytes on the other."""

import functools
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, BinaryIO, Self

from PIL import Image

from tdnet.bitstream.container import Container
from tdnet.bitstream.source import TdnFile, check_is_several
from tdnet.decoding.decode import Decoder, Region, checked_region
from tdnet.encoding.effort import DEFAULT_EFFORT
from tdnet.errors import TDNetError
from tdnet.learned.devices import Devices, OneCard
from tdnet.learned.machine import Machine
from tdnet.limits import DEFAULT_LIMITS, Limits
from tdnet.model.catalogue import Catalogue
from tdnet.support import forks, timing
from tdnet.support.attempts import Attempt, attempting, result_of
from tdnet.support.calls import Calls
from tdnet.support.threads import Item, Result, usable_cores

if TYPE_CHECKING:  # decoding loads nothing that only reads or encodes pictures
    from tdnet.encoding.request import Request
    from tdnet.images.picture import Picture
    from tdnet.images.read import Source
    from tdnet.images.ultra_hdr import GainMap


class Codec:
    """A Codec encodes and decodes. Threads may share one, and it can be pickled.

    `engine_dir` is a folder from tdnet-export, or None for the shipped models. `threads` defaults
    to all cores, and only so many calls work at once. `backend` is "tensorrt", "cuda" or "cpu";
    None picks the best that works. `device` is the number of the GPU, or a list of several.

    `limits`, `models`, `machine`, `request`, `gain_map` and `save_deep` serve the commands, and may
    change.
    """

    def __init__(
        self,
        engine_dir: str | os.PathLike[str] | None = None,
        threads: int | None = None,
        backend: str | None = None,
        *,
        device: Devices | OneCard = None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        if threads is not None and threads < 1:
            raise TDNetError(f"cannot work with {threads} threads; give 1 or more.")
        self.limits = limits
        self.models = Catalogue(engine_dir)
        self.machine = Machine(backend, device, threads or usable_cores())
        folder = None if engine_dir is None else self.models.default.location
        self._reopen = functools.partial(
            Codec, folder, threads, backend, device=device, limits=limits
        )
        self._decoder = Decoder(self.models, self.machine, limits)
        is_an_executors = isinstance(device, OneCard)  # whose own threads bound its calls
        workers = self.machine.workers
        self._calls = Calls(workers, turns=None if is_an_executors else workers.threads)
        self._release = weakref.finalize(self, self.machine.close)
        # A GPU that was asked for is proved now, while the caller can still choose another way.
        # Otherwise a backend waits for the first picture, which says which model it is for.
        if engine_dir is not None or device is not None or backend not in (None, "cpu"):
            self.machine.coder(self.models.default)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the arguments travel, and the copy loads its own models."""
        return self._reopen, ()

    @property
    def backend(self) -> str:
        name = self.machine.backend or self.machine.coder(self.models.default).backend
        if not self._release.alive:  # closed, so it may have been opened only to be named
            self.machine.close()
        return str(name)

    @property
    def model_id(self) -> str:
        """The id is the default model's."""
        return self.models.default.manifest.model_id

    def encode(
        self,
        image: "Source | Picture",
        *,
        group: int | None = None,
        quality: float | None = None,
        bpp: float | None = None,
        size: int | None = None,
        psnr: float | None = None,
        lossless: bool = False,
        alpha_quality: float | None = None,
        tune: str | None = None,
        effort: int = DEFAULT_EFFORT,
        strip: bool = False,
        strip_gps: bool = False,
        frame: int | None = None,
    ) -> bytes:
        """It compresses a PIL image, an array, or a picture file or its bytes, to a .tdn file.

        The array may be any with `__dlpack__` or `__cuda_array_interface__`, on any device.
        Give at most one of `group`, `quality` (0 to 100), `bpp`, `size` (bytes), `psnr` (dB) and
        `lossless`. Alpha is kept exactly unless `alpha_quality` (0 to 100) is below 100.
        `tune` is "looks" or "psnr", and chooses among the shipped models.
        An `effort` of 2 or 3 takes longer and compresses a little better.
        `strip` leaves out all metadata but a profile that the colours need, and `strip_gps` only
        the location. `frame` picks from an animation, counting from 0.
        """
        with self._calls.one() as take_turn:
            from tdnet.encoding.fine_model import encode_with_fit_models
            from tdnet.encoding.sources import arrived, readable
            from tdnet.images.read import read_picture

            target = {"group": group, "quality": quality, "bpp": bpp, "size": size, "psnr": psnr}
            request = self.request(tune, effort, alpha_quality, lossless, **target)
            image = arrived(image)  # a slow upload holds up nobody else
            take_turn()
            with timing.stage("read"):
                image = readable(image, self.limits)
                options: dict[str, Any] = {
                    "strip": strip,
                    "strip_gps": strip_gps,
                    "lossless": lossless,
                }
                picture = read_picture(image, self.limits, frame, full_depth=True, **options)
            return result_of(*encode_with_fit_models([picture], request))

    def decode(
        self,
        data: "TdnFile | Container",
        *,
        region: Region | None = None,
        partial: bool = False,
        reduce: int = 1,
    ) -> Image.Image:
        """It restores the picture from a .tdn file's bytes, its path or the open file.

        `region` is (left, top, right, bottom) in pixels. A `reduce` of 2, 4 or 8 then divides the
        sides, and takes less work. With `partial`, a file that is cut short gives what it holds.
        """
        with self._calls.one() as take_turn:
            container = self._decoder.unpacked(data, partial)
            box = checked_region(region, container.header)
            take_turn()
            if reduce != 1:
                return self._decoder.reduced(container, box, reduce)
            return self._decoder.image(container, box)

    def decode_array(
        self,
        data: TdnFile,
        *,
        region: Region | None = None,
        partial: bool = False,
        full_depth: bool = False,
    ) -> Any:
        """The pixels of `decode` come as uint8 (height, width, channels), on the backend's device.

        On the CPU it is a NumPy array. On a GPU, torch and CuPy take it through DLPack.
        With `full_depth`, a deep picture comes in its own sample type and units.
        """
        with self._calls.one() as take_turn:
            container = self._decoder.unpacked(data, partial)
            box = checked_region(region, container.header)
            take_turn()
            return self._decoder.array(container, box, full_depth)

    def decode_batch(
        self,
        files: Iterable[TdnFile],
        regions: Sequence[Region | None] | None = None,
        size: tuple[int, int] | None = None,
    ) -> Any:
        """The pictures come as one RGB array like `decode_array`'s, of (files, height, width, 3).

        Each is cropped to its region, and then resized to `size`: (width, height).
        """
        with self._calls.one() as take_turn:
            from tdnet.decoding.batch import decode_batch

            check_is_several(files)
            listed = list(files)
            take_turn()
            return decode_batch(self._decoder, listed, regions, size)

    def preview(self, data: "TdnFile | Container", *, partial: bool = False) -> Image.Image:
        """The picture comes at an eighth of its size, from the mean channels alone."""
        with self._calls.one() as take_turn:
            container = self._decoder.unpacked(data, partial)
            take_turn()
            return self._decoder.preview(container)

    def gain_map(self, container: Container, region: Region | None = None) -> "GainMap":
        with self._calls.one():
            from tdnet.decoding.gain_map import decode_gain_map

            box = checked_region(region, container.header)
            return decode_gain_map(self._decoder, container, box)

    def encode_many(self, images: Iterable["Source"], **options: Any) -> Iterator[bytes]:
        """This is `encode` with these options on each image, in order, several at a time.

        Each is taken as it is when `images` gives it, so an iterator may reuse its buffer.
        """
        check_is_several(images)
        with forks.held_back():  # a fork in the middle of an import would leave it locked
            from tdnet.encoding.fine_model import encode_with_fit_models
            from tdnet.encoding.sources import pixels_in, readable
            from tdnet.images.read import read_picture, take_reading_options
            from tdnet.images.snapshot import snapshot

        read = functools.partial(read_picture, limits=self.limits, **take_reading_options(options))

        def take(image: "Source") -> Any:
            return snapshot(readable(image, self.limits, is_borrowed=True), read)

        def encode(taken: list[Any]) -> list[Attempt[bytes]]:
            request = self.request(**options)
            # A file's size shows only once it is read, so its batch may have to be split.
            batches = self.machine.batches(map(attempting(read), taken), pixels_in)
            return [data for batch in batches for data in encode_with_fit_models(batch, request)]

        return self._stream(encode, map(attempting(take), images), pixels_in)

    def decode_many(
        self, files: Iterable[TdnFile], *, partial: bool = False
    ) -> Iterator[Image.Image]:
        """This is `decode` on each file, in order, several at a time."""
        check_is_several(files)

        def pixels_in(file: Attempt[Container]) -> int:
            return file.header.whole.area if isinstance(file, Container) else 0

        def unpack(data: TdnFile) -> Container:
            with self._calls.one():
                return self._decoder.unpacked(data, partial)

        return self._stream(self._decoder.images, map(attempting(unpack), files), pixels_in)

    def close(self) -> None:
        """It waits for calls under way, and then frees the threads and the device."""
        self._calls.close(then=self._free)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def request(
        self,
        tune: str | None = None,
        effort: int = DEFAULT_EFFORT,
        alpha_quality: float | None = None,
        lossless: bool = False,
        **target: Any,
    ) -> "Request":
        from tdnet.encoding.rate.target import RateTarget
        from tdnet.encoding.request import make_request

        wanted = RateTarget(**target, lossless=bool(lossless))
        return make_request(self._decoder, wanted, tune, effort, alpha_quality)

    def save_deep(
        self, held: Container, region: Region | None, file: BinaryIO, name: str, quality: int | None
    ) -> None:
        """A deep picture is written with its own values, in a format that holds them."""
        with self._calls.one():
            self._decoder.save_deep(held, checked_region(region, held.header), file, name, quality)

    def _free(self) -> None:
        self.machine.workers.close()
        self._release()

    def _stream(
        self,
        work: Callable[[list[Item]], Iterable[Attempt[Result]]],
        items: Iterable[Item],
        pixels_of: Callable[[Item], int],
    ) -> Iterator[Result]:
        def while_open() -> Iterator[Item]:
            for item in items:
                self._calls.check_open()
                yield item

        def as_one_call(batch: list[Item]) -> Iterable[Attempt[Result]]:
            with self._calls.one():
                return work(batch)

        process, batches = os.getpid(), self.machine.batches(while_open(), pixels_of)
        for result in chain.from_iterable(self.machine.stream(as_one_call, batches)):
            yield result_of(result)
            if os.getpid() != process:
                raise TDNetError(
                    "the pictures under way stayed in the parent process at a fork; "
                    "call encode_many or decode_many again in the child."
                )
