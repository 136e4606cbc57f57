"""This module writes a JPEG with a gain map, in the forms of both ISO 21496-1 and Ultra HDR."""

import io
import struct
from typing import BinaryIO, NamedTuple

from PIL import Image

from tdnet.images.metadata import xmp
from tdnet.images.metadata.gain_parameters import ISO_PREFIX, XMP_NAMESPACE, GainParameters
from tdnet.images.write import OPTIONS, save_picture

_PACKET = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">%b</rdf:RDF></x:xmpmeta>'
)
_DESCRIPTION = (
    b'<rdf:Description rdf:about="" xmlns:hdrgm="' + XMP_NAMESPACE + b'" hdrgm:Version="1.0"%b>'
    b"%b</rdf:Description>"
)
_CONTAINER = (
    b' xmlns:Container="http://ns.google.com/photos/1.0/container/"'
    b' xmlns:Item="http://ns.google.com/photos/1.0/container/item/"'
)
_ITEM = b'<rdf:li rdf:parseType="Resource"><Container:Item Item:Mime="image/jpeg" %b/></rdf:li>'
_APP2, _FIRST_APP, _LAST_APP = 0xE2, 0xE0, 0xEF
_MP_INDEX = struct.Struct(">4s4sIH HHI4s HHII HHII I IIIHH IIIHH")  # of CIPA DC-007, for two
_MP_ENTRIES_AT, _MP_PRIMARY = 50, 0x030000


class GainMap(NamedTuple):
    levels: Image.Image
    parameters: GainParameters
    profile: bytes  # of the colour space that it is applied in, unless that is the picture's


def save_with_gain_map(
    image: Image.Image, gain_map: GainMap, file: BinaryIO, quality: int | None = None
) -> None:
    second = _as_jpeg(gain_map, quality)
    items = [b'Item:Semantic="Primary"', b'Item:Semantic="GainMap" Item:Length="%d"' % len(second)]
    directory = b"<Container:Directory><rdf:Seq>%b</rdf:Seq></Container:Directory>"
    announcement = _DESCRIPTION % (_CONTAINER, directory % b"".join(_ITEM % i for i in items))
    own_info = image.info
    image.info = own_info | _announcing(_PACKET % announcement, own_info)
    try:
        save_picture(image, buffer := io.BytesIO(), "JPEG", quality=quality)
    finally:
        image.info = own_info
    first, end = buffer.getbuffer(), 2
    while _FIRST_APP <= first[end + 1] <= _LAST_APP:
        end += 2 + int.from_bytes(first[end + 2 : end + 4])
    version = _segment(ISO_PREFIX + bytes(4))
    size = len(first) + len(version) + len(_segment(bytes(_MP_INDEX.size)))
    counted_from = end + len(version) + len(_segment(b"MPF\0"))
    index = _MP_INDEX.pack(
        *(b"MPF\0", b"MM\0*", 8, 3),
        *(0xB000, 7, 4, b"0100", 0xB001, 4, 1, 2, 0xB002, 7, 32, _MP_ENTRIES_AT, 0),
        *(_MP_PRIMARY, size, 0, 0, 0, 0, len(second), size - counted_from, 0, 0),
    )
    file.writelines([first[:end], version, _segment(index), first[end:], second])


def _announcing(announcement: bytes, info: dict[str | tuple[int, int], bytes]) -> dict[str, bytes]:
    """Readers look only in a JPEG's main packet, so XMP that is too long for it goes beside it."""
    own, extension = info.get("xmp", b""), info.get("extended_xmp", b"")
    joined = xmp.merged(announcement, own) if own else announcement
    if joined and len(joined) <= xmp.LONGEST_IN_JPEG:
        return {"xmp": joined}
    extension = (xmp.merged(own, extension) if extension else None) or own
    joined = xmp.merged(announcement, xmp.pointing_to(b"", extension))
    return {"xmp": joined or announcement, "extended_xmp": extension}


def _as_jpeg(gain_map: GainMap, quality: int | None) -> bytes:
    levels, parameters, profile = gain_map
    packet, iso = _PACKET % (_DESCRIPTION % parameters.as_xmp()), ISO_PREFIX + parameters.as_iso()
    options = {"xmp": packet, "extra": _segment(iso), "icc_profile": profile, **OPTIONS["JPEG"]}
    options |= {} if quality is None else {"quality": quality}
    levels.save(buffer := io.BytesIO(), "JPEG", **options)
    return buffer.getvalue()


def _segment(content: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, _APP2, len(content) + 2) + content
