"""`Image.open` and `Image.save` for .tdn files, with the shipped model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from PIL import Image, ImageFile

from tdnet.bitstream.container import MAGIC, unpack
from tdnet.bitstream.info import image_mode
from tdnet.coding import default_codec
from tdnet.errors import TDNetError
from tdnet.images.metadata import INFO_KEYS, stored_info
from tdnet.limits import DEFAULT_LIMITS

FORMAT = "TDN"
_ENCODE_OPTIONS = ("group", "quality", "bpp", "size", "psnr", "tune", "effort", "strip", "frame")


class _PluginError(TDNetError, OSError):
    """Code written for Pillow expects an OSError from a bad file."""


@contextmanager
def _as_pillow_error() -> Iterator[None]:
    try:
        yield
    except TDNetError as error:
        raise _PluginError(str(error)) from error


class TDNetImageFile(ImageFile.ImageFile):
    format = FORMAT
    format_description = "TDNet learned image codec"

    def _open(self) -> None:
        assert self.fp is not None
        with _as_pillow_error():
            container = unpack(self.fp.read(), DEFAULT_LIMITS)
            self.info.update(stored_info(container).items())
        self._size = (container.header.width, container.header.height)
        self._mode = image_mode(container)
        self.tile = [ImageFile._Tile(FORMAT, (0, 0, *self.size), 0)]


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        assert self.fd is not None
        with _as_pillow_error():
            self.set_as_raw(default_codec.decode(self.fd.read()).tobytes())
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], filename: str | bytes) -> None:
    given = image.encoderinfo
    options = {name: given[name] for name in _ENCODE_OPTIONS if name in given}
    replaced: dict[str, Any] = {
        key: given[key] or b"" for key in INFO_KEYS.values() if key in given
    }
    if replaced:
        if "frame" in options:
            image.seek(options.pop("frame"))
        if isinstance(replaced.get("exif"), Image.Exif):
            replaced["exif"] = replaced["exif"].tobytes()
        image = image.copy()
        image.info.update(replaced.items())
    file.write(default_codec.encode(image, **options))


def register() -> None:
    Image.register_open(FORMAT, TDNetImageFile, lambda prefix: prefix.startswith(MAGIC))
    Image.register_decoder(FORMAT, _Decoder)
    Image.register_save(FORMAT, _save)
    Image.register_extension(FORMAT, ".tdn")
    Image.register_mime(FORMAT, "image/x-tdnet")
