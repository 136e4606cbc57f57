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
    rb"|Location(Created|Shown|Name)|[Ss]hotLocation|ProvinceState|WorldRegion"
)
# Coordinates in running text: "GPS: 48.85" or "geo:48.85,2.35"; "48°51'N"; "48.8584, 2.2945".
_LABELLED = rb"(?i:gps\w{0,12}|latitude|longitude|\blat|\blon|\blng|\bgeo)\W{0,4}[NSEW]?\W{0,3}\d"
_IN_DEGREES = rb"\d(\xc2?\xb0| deg)[\d\s.,'\"]{0,24}[NSEW]\b"
_BARE_PAIR = rb"(?<![\d.\[])\d{1,2}\.\d{4,20}\s?[NS]?,\s?-?\d{1,3}\.\d{4,20}(?![\d\]])"
_COORDINATES = re.compile(b"|".join([_LABELLED, _IN_DEGREES, _BARE_PAIR]))
_MARKED_COORDINATES = re.compile(b"|".join([_LABELLED, _IN_DEGREES]))  # XMP is full of pairs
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
        comment=b"" if _has_coordinates(metadata.comment, "comment") else metadata.comment,
        texts=tuple(text for text in metadata.texts if not _may_locate(text)),
    )


def _has_coordinates(text: bytes, name: str) -> bool:
    """Such a text is left out whole, with whatever else it says."""
    if _COORDINATES.search(text.replace(b"\0", b"")):  # UTF-16 reads so too
        notify(f"its {name} holds coordinates, and was left out.")
        return True
    return False


def _is_opaque(text: Text) -> bool:
    return text.keyword.startswith("Raw profile type")


def _may_locate(text: Text) -> bool:
    keyword, value = (field.encode(errors="replace") for field in text[:2])
    if _is_opaque(text) or _PLACE_NAME.search(keyword):
        return True
    return _has_coordinates(value, f"text {text.keyword!r}")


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
    if note and (_MAKERS_THAT_NOTE_PLACES.search(maker) or re.search(rb"GPS|[Ll]atitude", note)):
        notify("the camera maker's note can hold a location, and was left out.")
        unwanted.add(Base.MakerNote)
    for directory in (Directory.THUMBNAIL, Directory.PHOTO, Directory.MAIN):
        telling = {
            tag
            for tag in _FREE_TEXT_TAGS
            if _has_coordinates(block.value(directory, tag), tag.name)
        }
        block.remove(directory, unwanted | telling)
    block.scrub()
    return bytes(block)


def _clean_xmp(packet: bytes) -> bytes | None:
    if b"<" not in packet:
        return None if packet.strip(b"\0 \n") else packet
    packet = _BASE64_JPEG.sub(_unless_it_holds_metadata, packet)
    packet = _XMP_VALUE.sub(lambda value: b"" if _is_telling(value[0]) else value[0], packet)
    return xmp.without(packet, _PLACE_NAME)


def _is_telling(value: bytes) -> bool:
    """Long runs without a space are encoded pictures, in which any few letters turn up."""
    is_encoded = re.match(rb"[\w+/=&#;]{200}", value.lstrip())
    return not is_encoded and _MARKED_COORDINATES.search(value) is not None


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
        if name not in _IPTC_PLACES and not _has_coordinates(stored, f"IPTC field {name[1]}")
    )
