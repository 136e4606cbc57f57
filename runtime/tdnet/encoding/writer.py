"""Every file of one picture has the same metadata and alpha, so those are coded only once."""

from tdnet.bitstream.container import Container, Part, pack
from tdnet.bitstream.fields import Packed
from tdnet.encoding.alpha import encode_alpha
from tdnet.encoding.deep import as_coded
from tdnet.encoding.request import Request
from tdnet.images.picture import Picture


class FileWriter:
    def __init__(self, picture: Picture, request: Request, gain_map: bytes = b"") -> None:
        request.limits.check_metadata(sum(map(len, picture.metadata.values())))
        self.original, self._request = picture, request
        self.picture, deep_parts = as_coded(picture, request)
        self._metadata = {kind: Packed.of(content) for kind, content in picture.metadata.items()}
        if gain_map:
            self._metadata[Part.GAIN_MAP] = Packed.as_it_is(gain_map)
        self._metadata |= deep_parts
        self.metadata_size = sum(len(part.data) for part in self._metadata.values())
        self._alpha: dict[Part, Packed] = {}

    def file(self, layers: Container) -> bytes:
        parts = {**self._metadata, **layers.parts}
        has_alpha = layers.has_alpha or Part.ALPHA in parts or Part.MODE in parts  # in a palette
        if self.picture.alpha is not None and not has_alpha:
            self._alpha = self._alpha or encode_alpha(self.picture.alpha, self._request)
            parts |= self._alpha
        return pack(layers._replace(parts=parts))
