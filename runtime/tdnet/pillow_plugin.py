"""This plugin serves `Image.open` and `Image.save` for .tdn files, with the default Codec."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import IO, Any

from PIL import Image, ImageFile

from tdnet.bitstream.container import outline, unpack
from tdnet.bitstream.header import MAGIC
from tdnet.bitstream.modes import image_mode, own_mode
from tdnet.bitstream.source import tdn_bytes
from tdnet.errors import TDNetError, notify
from tdnet.images.metadata.decoded import describe
from tdnet.images.notices import listed, one_notice
from tdnet.limits import DEFAULT_LIMITS
from tdnet.support import forks
from tdnet.support.collector import loading

FORMAT = "TDN"
_ENCODE_OPTIONS = ("group", "quality", "bpp", "size", "psnr", "alpha_quality", "tune", "effort")
_READ_OPTIONS = ("frame", "strip", "strip_gps")
_METADATA_OPTIONS = ("icc_profile", "exif", "xmp", "dpi", "comment", "pnginfo", "transparency")


class _PluginError(TDNetError, OSError):
    """Code written for Pillow expects an OSError from a bad file."""


@contextmanager
def _as_pillow_error() -> Iterator[None]:
    try:
        yield
    except TDNetError as error:
        raise _PluginError(str(error)) from error


@cache
def _default_codec() -> Any:
    """That module loads NumPy, which reading a header does without."""
    with forks.held_back(), loading():
        from tdnet import default_codec

    return default_codec


class TDNetImageFile(ImageFile.ImageFile):
    format = FORMAT
    format_description = "TDNet learned image codec"

    def _open(self) -> None:
        assert self.fp is not None
        with _as_pillow_error():
            container = outline(self.fp, DEFAULT_LIMITS, ImageFile.LOAD_TRUNCATED_IMAGES)
            self._size = (container.header.width, container.header.height)
            describe(self, container)
            self._mode, own = image_mode(container), own_mode(container)
        self._has_own_mode = own is not None
        if own and self.mode in ("P", "PA"):
            from PIL import ImagePalette  # slow to load, and few files need it

            self.palette = ImagePalette.raw("RGB", own.palette)
            self.info.update(own.transparency_info().items())
        self.tile = [ImageFile._Tile(FORMAT, (0, 0, *self.size), 0)]

    def draft(
        self, mode: str | None, size: tuple[int, int] | None
    ) -> tuple[str, tuple[int, int, float, float]] | None:
        """As for a JPEG, the sides shrink by 2, 4 or 8 as far as they still cover `size`."""
        if not size or not self.tile or self.decoderconfig or self._has_own_mode:
            return None
        width, height = self.size
        fits = [f for f in (2, 4, 8) if f * size[0] <= width and f * size[1] <= height]
        factor = max(fits, default=1)
        self._size, self.decoderconfig = (-(-width // factor), -(-height // factor)), (factor,)
        self.tile = [ImageFile._Tile(FORMAT, (0, 0, *self.size), 0)]
        return self.mode, (0, 0, width / factor, height / factor)

    def verify(self) -> None:
        """Opening has read too little to check the checksum."""
        try:
            if self.fp is not None:
                with _as_pillow_error():
                    unpack(tdn_bytes(self.fp), DEFAULT_LIMITS)
        finally:
            super().verify()

    def load_seek(self, pos: int) -> None:
        """Having this tells `ImageFile.Parser` to gather the whole file before it decodes."""
        assert self.fp is not None
        self.fp.seek(pos)


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        assert self.fd is not None
        (factor,), is_partial = self.args or (1,), ImageFile.LOAD_TRUNCATED_IMAGES
        with _as_pillow_error():
            image = _default_codec().decode(self.fd.read(), partial=is_partial, reduce=factor)
        assert self.im is not None
        self.im.paste(image.im, (0, 0, *image.size))  # raw bytes would be two more copies
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], filename: str | bytes) -> None:
    with forks.held_back():
        from tdnet.images.read import read_picture

    given = image.encoderinfo

    def among(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: given[name] for name in names if name in given}

    with _as_pillow_error(), one_notice():
        _check_other_options(image, given)
        options, lossless = among(_ENCODE_OPTIONS), bool(given.get("lossless"))
        if lossless:  # code written for WebP gives a quality too, and means an effort by it
            options.pop("quality", None)
        # `save(path, **image.info)` is a common way to ask for the image's own metadata.
        own = tuple(name for name, value in given.items() if image.info.get(name) is value)
        metadata = among(_METADATA_OPTIONS + own)
        picture = read_picture(
            image, **among(_READ_OPTIONS), lossless=lossless, full_depth=True, save_options=metadata
        )
        data = _default_codec().shared_codec().encode(picture, lossless=lossless, **options)
    file.write(data)


def _save_all(image: Image.Image, file: IO[bytes], filename: str | bytes) -> None:
    if getattr(image, "is_animated", False):
        raise _PluginError(
            "save_all asks for several frames, and a .tdn file holds one; save each on its own."
        )
    _save(image, file, filename)


def _check_other_options(image: Image.Image, given: Mapping[str, Any]) -> None:
    if any(True for _ in given.get("append_images") or ()):
        raise TDNetError(
            "append_images adds frames, and a .tdn file holds one; save each on its own."
        )
    known = {*_ENCODE_OPTIONS, *_READ_OPTIONS, *_METADATA_OPTIONS, "append_images", "lossless"}
    if given.get("lossless"):
        known.remove("quality")
    unknown = [
        name
        for name, value in given.items()
        if name not in known and value is not None and value is not False
        if image.info.get(name) is not value
    ]
    if unknown:
        notify(f"saving a .tdn file has no use for {listed(unknown)}, which had no effect.")


def register() -> None:
    Image.register_open(FORMAT, TDNetImageFile, lambda prefix: prefix.startswith(MAGIC))
    Image.register_decoder(FORMAT, _Decoder)
    Image.register_save(FORMAT, _save)
    Image.register_save_all(FORMAT, _save_all)
    Image.register_extension(FORMAT, ".tdn")
    Image.register_mime(FORMAT, "image/x-tdnet")
