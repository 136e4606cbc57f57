"""Taking out where a picture was taken: coordinates and place names, wherever they are kept."""

import binascii
import re
from dataclasses import replace

from PIL.ExifTags import IFD, Base

from tdnet.errors import notify
from tdnet.images.metadata import iptc, xmp
from tdnet.images.metadata.exif import Directory, ExifBlock
from tdnet.images.metadata.record import Metadata, Text

# Names of XMP properties and PNG keywords. DJI spells it "Longtitude".
_PLACE_NAME = re.compile(
    rb"(?i:gps|latitude|longt?itude|altitude|geotag|geoloc|coordinates|^geo(rss)?:)"
    rb"|(?i:(^|[:_ .-])(lat|lon|lng|city|state|province|country(code|name)?|(sub)?location)$)"
    rb"|Location(Created|Shown|Name)|ShotLocation|shotLocation|ProvinceState|WorldRegion"
)
# Coordinates in running text: "GPS: 48.85", "lat=48.85", "geo:48.85,2.35", "48°51'N".
_COORDINATES = re.compile(
    rb"(?i:gps\w{0,12}|latitude|longitude|\blat|\blon|\blng|\bgeo)\W{0,4}[NSEW]?\W{0,3}\d"
    rb"|\d(\xc2?\xb0| deg)[\d\s.,'\"]{0,24}[NSEW]\b"
    rb"|\d\.\d{4,}\s?[NS]?,\s?-?\d{1,3}\.\d{4}"
)
_GEOTIFF_TAGS = {33550, 33920, 33922, 34264, 34735, 34736, 34737, 42112, 50844}
# Whole blocks of other metadata inside EXIF: XMP, IPTC, Photoshop's, and DNG's private data.
_NESTING_TAGS = {Base.XMLPacket, Base.IPTCNAA, Base.ImageResources, Base.DNGPrivateData}
_FREE_TEXT_TAGS = {Base.ImageDescription, Base.UserComment, Base.XPComment, Base.XPKeywords}
# These makers' notes can hold a position or a place, each in a layout of its own.
_MAKERS_THAT_NOTE_PLACES = re.compile(
    rb"nikon|panasonic|leica|dji|samsung|ricoh|pentax|casio|kodak|gopro|parrot|autel", re.IGNORECASE
)
# Content location, city, sublocation, province and country, with their codes.
_IPTC_PLACES = {(2, number) for number in (26, 27, 90, 92, 95, 100, 101)}
_BASE64_JPEG = re.compile(rb"/9j/(?:[A-Za-z0-9+/=\s]|&#xA;)++")
_XMP_VALUE = re.compile(rb"(?<=>)[^<>]++(?=<)|(?<==\")[^\"<]*+(?=\")|(?<==')[^'<]*+(?=')")


def has_gps(exif: bytes) -> bool:
    return bool(ExifBlock(exif).tags(Directory.GPS))


def without_location(metadata: Metadata) -> Metadata:
    """What cannot be read well enough to be sure of goes whole, and is named."""
    cleaned = {
        "EXIF": _clean_exif(metadata.exif),
        "XMP": _clean_xmp(metadata.xmp),
        "extended XMP": _clean_xmp(metadata.extended_xmp),
        "IPTC": _clean_iptc(metadata.iptc),
    }
    unsure = [name for name, content in cleaned.items() if content is None]
    unsure += [text.keyword for text in metadata.texts if _is_opaque(text)]
    if unsure:
        notify(
            f"its {' and '.join(unsure)} could not be searched for a location, and was left out."
        )
    exif, packet, extension, datasets = (content or b"" for content in cleaned.values())
    if extension and extension != metadata.extended_xmp:
        packet = xmp.pointing_to(packet, extension)
    return replace(
        metadata,
        exif=exif,
        xmp=packet,
        extended_xmp=extension,
        iptc=datasets,
        comment=b"" if _has_coordinates(metadata.comment) else metadata.comment,
        texts=tuple(text for text in metadata.texts if not _may_locate(text)),
    )


def _has_coordinates(text: bytes) -> bool:
    return _COORDINATES.search(text.replace(b"\0", b"")) is not None  # UTF-16 reads so too


def _is_opaque(text: Text) -> bool:
    return text.keyword.startswith("Raw profile type")


def _may_locate(text: Text) -> bool:
    keyword, value = (field.encode(errors="replace") for field in text[:2])
    return _is_opaque(text) or bool(_PLACE_NAME.search(keyword)) or _has_coordinates(value)


def _holds_metadata(jpeg: bytes) -> bool:
    return any(mark in jpeg for mark in (b"Exif\0\0", b"http://ns.adobe.com/", b"Photoshop 3.0"))


def _clean_exif(exif: bytes) -> bytes | None:
    block = ExifBlock(exif)
    if not block.is_readable:
        return None if exif else b""
    if _holds_metadata(block.thumbnail()):
        block.remove_thumbnail()
    unwanted: set[int] = {IFD.GPSInfo, *_GEOTIFF_TAGS, *_NESTING_TAGS}
    note = block.value(Directory.PHOTO, Base.MakerNote)
    maker = block.value(Directory.MAIN, Base.Make) + note[:16]
    if note and (_MAKERS_THAT_NOTE_PLACES.search(maker) or _has_coordinates(note)):
        notify("the camera maker's note can hold a location, and was left out.")
        unwanted.add(Base.MakerNote)
    for directory in (Directory.THUMBNAIL, Directory.PHOTO, Directory.MAIN):
        telling = {tag for tag in _FREE_TEXT_TAGS if _has_coordinates(block.value(directory, tag))}
        block.remove(directory, unwanted | telling)
    block.scrub()
    return bytes(block)


def _clean_xmp(packet: bytes) -> bytes | None:
    rest = xmp.without(packet, _PLACE_NAME)
    if rest is None:
        return None
    rest = _BASE64_JPEG.sub(_unless_it_holds_metadata, rest)
    rest = _XMP_VALUE.sub(lambda value: b"" if _is_telling(value[0]) else value[0], rest)
    return None if b"<" not in rest and _has_coordinates(rest) else rest


def _is_telling(value: bytes) -> bool:
    """Long runs without a space are encoded pictures, in which any few letters turn up."""
    return not re.match(rb"[\w+/=&#;]{200}", value.lstrip()) and _has_coordinates(value)


def _unless_it_holds_metadata(encoded: re.Match[bytes]) -> bytes:
    """Phones put a second JPEG into XMP, with its own EXIF."""
    try:
        jpeg = binascii.a2b_base64(encoded[0].replace(b"&#xA;", b"") + b"==")
    except binascii.Error:
        return b""
    return b"" if _holds_metadata(jpeg) else encoded[0]


def _clean_iptc(datasets: bytes) -> bytes | None:
    found = iptc.read_datasets(datasets)
    if found is None:
        return None
    return b"".join(
        stored
        for name, stored in found
        if name not in _IPTC_PLACES and not _has_coordinates(stored)
    )
