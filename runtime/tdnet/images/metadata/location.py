"""This module leaves out where a picture was taken, by keeping only what is known to hold no place.

Any free text can name a place, in more spellings than a search could know.
"""

import re

from PIL.ExifTags import IFD, TAGS, Base

from tdnet.errors import notify
from tdnet.images.metadata import iptc, xmp
from tdnet.images.metadata.exif import Directory, ExifBlock
from tdnet.images.metadata.positions import GEOTIFF_TAGS
from tdnet.images.metadata.record import Metadata
from tdnet.images.notices import listed

# What stays is the layout of the pixels, the times, the exposure, and the ratings.
_EXIF_SETTINGS = {*range(256, 260), 262, 274, 277, 282, 283, 284, 296, 301, 306, 318, 319}
_EXIF_SETTINGS |= {*range(529, 533), 0x4746, 0x4749, 0x829A, 0x829D, IFD.Exif, IFD.Interop}
_EXIF_SETTINGS |= {0x8822, 0x8827, *range(0x8830, 0x8836), 0x9000, 0x9003, 0x9004}
_EXIF_SETTINGS |= {*range(0x9010, 0x9013), 0x9101, 0x9102, *range(0x9201, 0x920B), 0x9214}
_EXIF_SETTINGS |= {*range(0x9290, 0x9293), *range(0xA000, 0xA004), 0xA20B, *range(0xA20E, 0xA218)}
_EXIF_SETTINGS |= {*range(0xA300, 0xA303), *range(0xA401, 0xA40B), 0xA40C, 0xA432, 0xA460, 0xA500}
_INTEROP_SETTINGS = {1, 2, Base.RelatedImageWidth, Base.RelatedImageLength}
# The names of equipment and of authors stay too, unless they look like something else.
_EXIF_EQUIPMENT = {Base.Make, Base.Model, Base.Software, 0xA431, *range(0xA433, 0xA436)}
_EXIF_CREDITS = {Base.Artist, Base.Copyright}
_IPTC_SETTINGS = {(1, 0), (1, 90), *((2, number) for number in (0, 55, 60, 62, 63))}
_IPTC_CREDITS = {(2, number) for number in (80, 110, 115, 116)}
_TEXT_CREDITS = {"Author", "Copyright"}
_TEXT_SETTINGS = {"Software", "Creation Time", "date:create", "date:modify", "date:timestamp"}
_XMP_CREDITS = re.compile(
    r"dc:(creator|rights|source)|photoshop:(Credit|Source)|tiff:(Artist|Copyright)|rdf:(li|about)"
    r"|xmpRights:(Marked|Owner|UsageTerms|WebStatement)|cc:(license|attributionName)|rdf:resource"
)
_XMP_SETTINGS = re.compile(
    r"x:(x[am]pmeta|x[am]ptk)|xml:lang|rdf:(RDF|Description|Alt|Bag|Seq|parseType)|dc:format"
    r"|xmp:(Rating|CreatorTool|(Create|Modify|Metadata)Date)|xmpNote:HasExtendedXMP"
    r"|photoshop:(DateCreated|ColorMode|ICCProfile)|Iptc4xmpExt:DigitalSourceType|plus:DataMining"
    r"|aux:(Lens|LensID|LensInfo|SerialNumber|LensSerialNumber|Firmware)|hdrgm:\w+"
    r"|GPano:(ProjectionType|UsePanoramaViewer|\w+Pixels|Initial\w+Degrees|Pose\w+Degrees)"
    r"|exif:(Pixel[XY]Dimension|Fired|Return|Mode|Function|RedEyeMode)|(tiff|exif|exifEX):("
    + "|".join(TAGS[tag] for tag in sorted(_EXIF_SETTINGS | _EXIF_EQUIPMENT) if tag in TAGS)
    + ")"
)
_YEAR_OR_VERSION = re.compile(rb"(?<![\d.])(?:(?:19|20)\d\d|\d\.\d)(?![.,]?\d)")
_MOST_OTHER_DIGITS = 3  # as in "Studio 54"; a position needs more

# The rest only tells whether a picture has a location at all. DJI spells it "Longtitude".
_PLACE_NAME = re.compile(
    rb"(?i:gps|latitude|longt?itude|altitude|geotag|geoloc|coordinates|^geo(rss)?:)"
    rb"|(?i:(^|[:_ .-])(lat|lon|lng|city|state|province|country(code|name)?|(sub)?location)$)"
    rb"|Location(Created|Shown|Name)|[Ss]hotLocation|ProvinceState|WorldRegion"
)
_XMP_NAME = re.compile(rb"[<\s]([\w.-]{1,99}+:[\w.-]{1,99}+)")
# These match "GPS: 48.85" or "geo:48.85,2.35"; then "48°51'N"; and then "48.8584, 2.2945".
_COORDINATES = re.compile(
    rb"(?i:\bgps\w{0,12}|latitude|longitude|\blat|\blon|\blng|\bgeo)\W{1,4}[NSEW]?\W{0,3}\d"
    rb"|\d ?(?:\xc2?[\xb0\xba]|deg)[\d\s.,'\"\x80-\xff]{0,32}[NSEW]\b"
    rb"|(?<![\d.\[])(?!0\.)\d{1,2}[.,]\d{3,20}+(?:%2C|[^\d\]]{1,6}+)\d{1,3}[.,]\d{3,20}+(?![\d\]])"
)
_IPTC_PLACES = {(2, number) for number in (26, 27, 90, 92, 95, 100, 101)}


def has_gps(exif: bytes) -> bool:
    return bool(ExifBlock(exif).tags(Directory.GPS) - {0})  # many cameras write the version alone


def has_location(metadata: Metadata) -> bool:
    """Metadata has one if it states coordinates, or has a field for a place."""
    packets = metadata.xmp + metadata.extended_xmp
    names = {*_XMP_NAME.findall(packets), *(text.keyword.encode() for text in metadata.texts)}
    texts = [metadata.exif, packets, metadata.iptc, metadata.comment]
    texts += [text.value.encode(errors="replace") for text in metadata.texts]
    return (
        has_gps(metadata.exif)
        or bool(ExifBlock(metadata.exif).tags(Directory.MAIN) & GEOTIFF_TAGS)
        or any(name in _IPTC_PLACES for name, _ in iptc.read_datasets(metadata.iptc) or ())
        or any(_PLACE_NAME.search(name) for name in names if not name.startswith(b"xmlns:"))
        or any(_COORDINATES.search(text.replace(b"\0", b"")) for text in texts)  # UTF-16 too
    )


def without_location(metadata: Metadata) -> Metadata:
    """A notice names what went besides the location itself."""
    lost = ["comment"] if metadata.comment else []
    texts = []
    for text in metadata.texts:
        value = text.value.encode(errors="replace")
        is_credit = text.keyword in _TEXT_CREDITS and _is_credit(value)
        if is_credit or (text.keyword in _TEXT_SETTINGS and not _COORDINATES.search(value)):
            texts.append(text)
        else:
            lost.append(f"text {text.keyword!r}")
    exif, datasets = _placeless_exif(metadata.exif, lost), _placeless_iptc(metadata.iptc, lost)
    packet, extension = (_placeless_xmp(xml, lost) for xml in (metadata.xmp, metadata.extended_xmp))
    if packet and extension:
        packet = xmp.pointing_to(packet, extension)
    if names := [name for name in dict.fromkeys(lost) if not _PLACE_NAME.search(name.encode())]:
        notify(f"its {listed(names)} could hold a place, and went too.")
    extension = extension if packet else b""
    return Metadata(
        metadata.icc, exif, packet, extension, datasets, b"", metadata.resolution, tuple(texts)
    )


def _is_credit(text: bytes) -> bool:
    """A name or a copyright notice has hardly any digits but years and a licence's version."""
    digits = len(re.findall(rb"\d", _YEAR_OR_VERSION.sub(b"", text)))
    return digits <= _MOST_OTHER_DIGITS and not _COORDINATES.search(text)


def _placeless_exif(exif: bytes, lost: list[str]) -> bytes:
    block = ExifBlock(exif)
    if not block.is_readable:
        lost += ["unreadable EXIF"] if exif else []
        return b""
    block.remove_thumbnail()
    block.remove(Directory.INTEROP, block.tags(Directory.INTEROP) - _INTEROP_SETTINGS)
    for directory in (Directory.PHOTO, Directory.MAIN):
        kept = _EXIF_SETTINGS | (_EXIF_EQUIPMENT - block.tags_matching(directory, _COORDINATES))
        kept |= {tag for tag in _EXIF_CREDITS if _is_credit(block.value(directory, tag))}
        unwanted = block.tags(directory) - kept
        lost += [TAGS.get(tag, f"EXIF tag {tag}") for tag in sorted(unwanted - GEOTIFF_TAGS)]
        block.remove(directory, unwanted)
    block.scrub()
    return bytes(block)


def _placeless_xmp(packet: bytes, lost: list[str]) -> bytes:
    from tdnet.images.metadata.xmp_tree import without

    def is_unknown(name: str, text: str) -> bool:
        if _XMP_SETTINGS.fullmatch(name) and not _COORDINATES.search(text.encode()):
            return False
        if _XMP_CREDITS.fullmatch(name) and _is_credit(text.encode()):
            return False
        lost.append(name)
        return True

    kept = without(packet, is_unknown) if packet else b""
    lost += ["unreadable XMP"] if kept is None else []
    return kept or b""


def _placeless_iptc(block: bytes, lost: list[str]) -> bytes:
    datasets, kept = iptc.read_datasets(block), []
    lost += ["unreadable IPTC"] if datasets is None else []
    for name, stored in datasets or ():
        if name in _IPTC_SETTINGS or (name in _IPTC_CREDITS and _is_credit(stored)):
            kept.append(stored)
        elif name not in _IPTC_PLACES:
            lost.append(f"IPTC field {name[1]}")
    return b"".join(kept)
