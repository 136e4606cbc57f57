"""The Codec: a model on a backend, with pictures on one side and .tdn bytes on the other."""

import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
from PIL import Image

from tdnet.backends import open_backend
from tdnet.bitstream import container as tdn
from tdnet.bitstream.alpha import pack_alpha, unpack_alpha
from tdnet.bitstream.container import Container, GroupHeader, Header, Packed, Part
from tdnet.bitstream.tiling import STRIDE, Box
from tdnet.coding.effort import DEFAULT_EFFORT, passes_for
from tdnet.coding.pipeline import Pipeline
from tdnet.coding.rate_control import Rate, StepRange, meet_psnr, meet_size
from tdnet.engine.catalogue import DEFAULT_MODEL, shipped_model
from tdnet.engine.folder import Model
from tdnet.engine.steps import step_code
from tdnet.errors import TDNetError
from tdnet.images.colour import Pixels
from tdnet.images.metadata import stored_info
from tdnet.images.psnr import psnr as measure_psnr
from tdnet.images.read import Picture, Source, read_picture
from tdnet.limits import DEFAULT_LIMITS, Limits
from tdnet.support import timing
from tdnet.support.threads import Item, Result, Workers, usable_cores

DEFAULT_QUALITY = 70
Region = tuple[int, int, int, int]


class Codec:
    """Encodes and decodes with one model. Safe to share between threads.

    `engine_dir` is a folder from tdnet-export, or None for the shipped model. `threads` defaults
    to all cores. `backend` is "tensorrt", "cuda" or "cpu"; None picks the best that works.
    `device` is the number of the GPU.
    """

    def __init__(
        self,
        engine_dir: str | os.PathLike[str] | None = None,
        threads: int | None = None,
        backend: str | None = None,
        *,
        device: int | None = None,
        limits: Limits = DEFAULT_LIMITS,
    ) -> None:
        if threads is not None and threads < 1:
            raise TDNetError(f"cannot work with {threads} threads; give 1 or more.")
        self._limits = limits
        self._device = device
        self._model = Model(DEFAULT_MODEL if engine_dir is None else engine_dir)
        self._is_default = engine_dir is None
        self._workers = Workers(threads or usable_cores())
        opened = open_backend(backend, self._model, self._workers, device)
        self._own = Pipeline(self._model, opened, self._workers)
        self._pipelines = {self.model_id: self._own}
        self._state = threading.Condition()
        self._calls = 0
        self._closed = False
        self._release = weakref.finalize(self, _close_backends, self._pipelines)

    @property
    def backend(self) -> str:
        return self._own.backend.name

    @property
    def model_id(self) -> str:
        return self._model.manifest.model_id

    def encode(
        self,
        image: Source | Picture,
        *,
        group: int | None = None,
        quality: float | None = None,
        bpp: float | None = None,
        size: int | None = None,
        psnr: float | None = None,
        effort: int = DEFAULT_EFFORT,
        strip: bool = False,
        frame: int | None = None,
    ) -> bytes:
        """Compress a PIL image, a uint8 array or a picture file to the bytes of a .tdn file.

        Give at most one of `group`, `quality` (0 to 100), `bpp`, `size` (bytes) and `psnr` (dB).
        An `effort` of 2 or 3 takes longer and compresses a little better.
        `strip` leaves out ICC, EXIF and XMP. `frame` picks from an animation, counting from 0.
        """
        rate = Rate(group, quality, bpp, size, psnr)
        passes = passes_for(effort, self._model.manifest)
        with self._in_use():
            with timing.stage("read"):
                picture = read_picture(image, self._limits, frame)
            return self._encode(picture, rate, passes, strip)

    def decode(self, data: bytes, *, region: Region | None = None) -> Image.Image:
        """Restore the picture, or only its `region`: (left, top, right, bottom) in pixels."""
        with self._in_use():
            container = tdn.unpack(data, self._limits)
            box = _checked_region(region, container.header)
            pixels = self._decode(container, box)
            with timing.stage("assemble"):
                image = _to_image(pixels)
                if (alpha := _alpha_of(container)) is not None:
                    image.putalpha(
                        Image.fromarray(alpha[box.top : box.bottom, box.left : box.right])
                    )
                image.info.update(stored_info(container))
            return image

    def preview(self, data: bytes) -> Image.Image:
        """The picture at an eighth of its size, from the mean channels alone."""
        with self._in_use():
            container = tdn.unpack(data, self._limits)
            pipeline = self._pipeline_for(container.header)
            if not pipeline.model.manifest.mean_planes:
                raise TDNetError("this model has no mean channels to preview; decode the picture.")
            image = _to_image(_in_own_mode(pipeline.preview(container), container.header))
            if (alpha := _alpha_of(container)) is not None:
                image.putalpha(Image.fromarray(alpha).reduce(STRIDE))
            image.info.update(stored_info(container))
            return image

    def encode_many(self, images: Iterable[Source], **options: Any) -> Iterator[bytes]:
        """`encode` with these options on each image, in order, several at a time."""
        return self._stream(partial(self.encode, **options), images)

    def decode_many(self, files: Iterable[bytes]) -> Iterator[Image.Image]:
        """`decode` on each file's bytes, in order, several at a time."""
        return self._stream(self.decode, files)

    def close(self) -> None:
        """Wait for calls under way, then free the threads and the device."""
        with self._state:
            self._closed = True
            self._state.wait_for(lambda: not self._calls)
        self._workers.close()
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _stream(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """While one picture has the GPU, the others are read or entropy-coded on their threads."""

        def while_open() -> Iterator[Item]:
            for item in items:
                self._check_open()
                yield item

        return self._workers.stream(work, while_open(), ahead=self._workers.threads + 2)

    def _check_open(self) -> None:
        if self._closed:
            raise TDNetError("this Codec is closed; make a new one.")

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._state:
            self._check_open()
            self._calls += 1
        try:
            yield
        finally:
            with self._state:
                self._calls -= 1
                self._state.notify_all()

    def _encode(self, picture: Picture, rate: Rate, passes: int, strip: bool) -> bytes:
        model = self._model
        height, width, planes = picture.pixels.shape
        metadata = {} if strip else picture.metadata
        self._limits._check_metadata(sum(map(len, metadata.values())))
        parts = {kind: Packed.of(content) for kind, content in metadata.items()}
        if picture.alpha is not None:
            parts[Part.ALPHA] = pack_alpha(picture.alpha)
        template = Header(self.model_id, width, height, planes == 1, model.manifest.block, 0, None)

        def encode_at(code: int, group: GroupHeader | None = None) -> bytes:
            header = template._replace(step_code=code, group=group)
            tiles = self._own.encode(picture.rgb(), header)
            for _ in range(passes):
                tiles = self._own.refine(picture.rgb(), Container(header, {}, tiles))
            return tdn.pack(Container(header, parts, tiles))

        def measure(data: bytes) -> float:
            container = tdn.unpack(data, self._limits)
            return measure_psnr(picture.pixels, self._decode(container, Box(0, 0, width, height)))

        if rate == Rate() and model.manifest.layer == "paper":  # it was trained for groups alone
            rate = Rate(group=1)
        if rate.group is not None:
            group = model.group(rate.group)
            return encode_at(
                step_code(group.step), GroupHeader(int(rate.group), group.ranks, group.chunks)
            )
        steps = StepRange(*map(model.quality_code, (100, 50, 0)))
        if rate.psnr is not None:
            return meet_psnr(encode_at, measure, steps, rate.psnr)
        size = rate.size if rate.bpp is None else rate.bpp * width * height / 8
        if size is not None:
            return meet_size(encode_at, steps, int(size), width * height)
        quality = DEFAULT_QUALITY if rate.quality is None else rate.quality
        return encode_at(model.quality_code(quality))

    def _decode(self, container: Container, region: Box) -> Pixels:
        rgb = self._pipeline_for(container.header).decode(container, region)
        return _in_own_mode(rgb, container.header)

    def _pipeline_for(self, header: Header) -> Pipeline:
        """Our own model's, or that of any shipped model if ours is the default."""
        with self._state:
            if header.model_id not in self._pipelines:
                model = shipped_model(header.model_id) if self._is_default else None
                if model is None:
                    raise TDNetError(
                        f"the file was made with model {header.model_id}, not {self.model_id}; "
                        "give that model's engine folder (--engine), or upgrade tdnet if it is "
                        "a newer release's."
                    )
                backend = open_backend(self.backend, model, self._workers, self._device)
                self._pipelines[header.model_id] = Pipeline(model, backend, self._workers)
        pipeline = self._pipelines[header.model_id]
        if header.block != pipeline.model.manifest.block:
            raise tdn.damaged("its padding is not that of its model")
        return pipeline


def _close_backends(pipelines: dict[str, Pipeline]) -> None:
    for pipeline in pipelines.values():
        pipeline.backend.close()


def _checked_region(region: Region | None, header: Header) -> Box:
    whole = Box(0, 0, header.width, header.height)
    if region is None:
        return whole
    if len(region) == 4 and all(isinstance(edge, int | np.integer) for edge in region):
        box = Box(*map(int, region))
        if box.width > 0 and box.height > 0 and box.overlap(whole) == box:
            return box
    raise TDNetError(
        f"the region {tuple(region)} is not inside this {whole.width}x{whole.height} picture; "
        "give left, top, right and bottom in pixels."
    )


def _in_own_mode(rgb: Pixels, header: Header) -> Pixels:
    if not header.grey:
        return rgb
    total = rgb[..., :1].astype(np.uint16) + rgb[..., 1:2] + rgb[..., 2:]
    return np.asarray((total + 1) // 3, np.uint8)


def _to_image(pixels: Pixels) -> Image.Image:
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def _alpha_of(container: Container) -> Pixels | None:
    if Part.ALPHA not in container.parts:
        return None
    header = container.header
    return unpack_alpha(container.parts[Part.ALPHA], header.width, header.height)
