"""Pillow misreads many layouts of TIFF, so tifffile says what a file holds."""

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import IO, Any

from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import IFDRational
from tifffile import DATATYPE, TiffFile, TiffPage

from tdnet.errors import TDNetError, notify
from tdnet.images.metadata import iptc
from tdnet.images.metadata.exif_text import nested, with_whole_texts
from tdnet.images.metadata.geometry import stated_orientation
from tdnet.images.metadata.move import SIDEWAYS, UPRIGHT
from tdnet.images.metadata.pillow_info import EXIF_ERRORS, IPTC_RESOURCE, bare_exif
from tdnet.images.metadata.record import Metadata
from tdnet.images.metadata.resolution import resolution_in_exif
from tdnet.images.metadata.tiff_tags import STORAGE_TAGS, without_storage_tags
from tdnet.images.reading.formats import tiff_pages, tiff_samples
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.samples import Samples, samples_of
from tdnet.images.reading.turning import turned
from tdnet.limits import Limits

_PHOTOSHOP_LAYERS = 37724
_MOST_CHANNELS = 16  # at the limit on pixels; more only of a smaller picture

# Without a handler its remarks on odd files would be printed.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_file(file: IO[bytes], frame: int | None, limits: Limits) -> tuple[Samples, FileFacts]:
    tiff = _open(file)
    page = tiff_pages.choose_page(tiff, frame)
    _check_size(page, limits)
    tiff_samples.refuse_bands(page)
    # A picture below its thumbnail leaves the metadata to that.
    owner = tiff.pages[page.treeindex[0]].aspage()
    facts = FileFacts({})
    exif = _exif(_tags(owner, file, facts), facts)
    facts.info = {
        "exif": exif,
        "icc_profile": _raw(page, Base.InterColorProfile) or _raw(owner, Base.InterColorProfile),
        "xmp": _raw(owner, Base.XMLPacket),
    }
    _add_resolution(facts, exif)
    _add_photoshop(facts, owner)
    return tiff_samples.read_samples(page, file), facts


def read_image(image: Image.Image, file: IO[bytes] | None, limits: Limits) -> FileFacts:
    """The caller has opened this TIFF, and may have loaded, drawn on and stripped it."""
    if file is None:
        return _without_its_file(image)
    facts = FileFacts(dict(image.info))
    tags, exif = getattr(image, "tag_v2", {}), image.getexif()
    # It reads the inner directories only when asked.
    if getattr(getattr(exif, "fp", None), "closed", False):
        exif.fp = file
    page = tiff_pages.page_shown(_open(file), image.tell())
    _check_size(page, limits)
    if unused := tiff_samples.unused_channels(page):  # Pillow shows the image without them
        facts.lost_pictures.append(f"last {unused} of {page.samplesperpixel} channels")
    in_file = _tags(page, file, facts)
    facts.file_exif = _exif(in_file, FileFacts({}))
    removed = {tag for tag in in_file if tag not in tags or tag not in exif}
    facts.add("exif", _exif(exif, facts, removed))
    if Base.XMLPacket in removed and "exif" not in image.info:
        facts.info.pop("xmp", None)
    if not removed & {Base.IPTCNAA, Base.ImageResources}:
        _add_photoshop(facts, page)
    if getattr(image, "tile", None):  # not loaded yet, so the file has the pixels
        facts.samples = tiff_samples.read_samples(page, file)
    else:
        in_xmp = _raw(page, Base.XMLPacket)
        facts.turned = stated_orientation(Metadata(exif=facts.file_exif, xmp=in_xmp)) or UPRIGHT
        facts.samples = _loaded_samples(image, page, file, facts.turned)
    return facts


def _without_its_file(image: Image.Image) -> FileFacts:
    image.load()  # which says so if the image itself is closed
    facts, tags = FileFacts(dict(image.info)), getattr(image, "tag_v2", {})
    if tags.get(Base.PlanarConfiguration, 1) != 1 or image.mode[0] in "IF":
        notify("its file is closed, so whether Pillow read this TIFF rightly is not known.")
    facts.bits = max(tags.get(Base.BitsPerSample, (8,)))
    try:
        facts.add("exif", _exif(image.getexif(), facts))
    except EXIF_ERRORS:  # only the main directory had been read
        main, inner = Image.Exif(), (IFD.Exif, IFD.GPSInfo)
        main.update({tag: tags[tag] for tag in tags if tag not in inner})
        facts.add("exif", _exif(main, facts))
        facts.lost_metadata += [f"{tag.name} directory" for tag in inner if tag in tags]
    return facts


def _loaded_samples(
    image: Image.Image, page: TiffPage, file: IO[bytes], orientation: int
) -> Samples:
    """They are upright. The file is read again unless the caller has changed the pixels."""
    if (orientation != UPRIGHT or not tiff_samples.is_plain(page)) and _is_as_loaded(image, file):
        stored = tiff_samples.read_samples(page, file)
        alpha = None if stored.alpha is None else turned(stored.alpha, orientation)
        own = stored.own and stored.own._replace(planes=turned(stored.own.planes, orientation))
        return replace(stored, colours=turned(stored.colours, orientation), alpha=alpha, own=own)
    is_turned_wrongly = orientation in SIDEWAYS and getattr(image, "map", None)
    if is_turned_wrongly or not tiff_samples.pillow_reads_rightly(page):
        raise TDNetError(
            f"Pillow misreads this {tiff_samples.kind_of(page)}, and the image has been changed "
            "since; encode the file itself, or read it with tifffile."
        )
    return tiff_samples.described(page, samples_of(image, None))


def _is_as_loaded(image: Image.Image, file: IO[bytes]) -> bool:
    # Pillow maps a file that it has by name, and then turns it wrongly.
    source = getattr(image, "filename", "") if getattr(image, "map", None) else file
    with Image.open(source or file, formats=["TIFF"]) as twin:
        twin.seek(image.tell())
        twin.load()
        return (twin.mode, twin.size, twin.tobytes()) == (image.mode, image.size, image.tobytes())


def _open(file: IO[bytes]) -> TiffFile:
    file.seek(0)
    # Without these, it would take a microscope's or a scanner's file for one stack.
    return TiffFile(file, name="picture.tif", is_ome=False, is_lsm=False, is_scanimage=False)


def _check_size(page: TiffPage, limits: Limits) -> None:
    limits.check_size(page.imagewidth, page.imagelength)
    pixels = max(page.imagewidth * page.imagelength, page.tilewidth * page.tilelength)
    if pixels * max(page.samplesperpixel / _MOST_CHANNELS, 1) > max(limits.max_pixels, 1 << 20):
        raise TDNetError(
            "the picture's channels or tiles are past the limit on pixels; "
            "raise --max-pixels (Limits.max_pixels) if you trust it."
        )


def _tags(page: TiffPage, file: IO[bytes], facts: FileFacts) -> Image.Exif:
    tags = Image.Exif()
    if tiff_samples.is_beyond_pillow(page):
        for tag in page.tags.values():
            if tag.dtype == DATATYPE.RATIONAL and tag.count == 1:
                tags[tag.code] = IFDRational(*tag.value)
            elif tag.dtype == DATATYPE.ASCII:
                tags[tag.code] = _raw(page, tag.code).rstrip(b"\0").decode("latin-1")
            elif tag.dtype == DATATYPE.SHORT and tag.count == 1:
                tags[tag.code] = tag.value
            elif tag.code not in STORAGE_TAGS:
                facts.lost_metadata.append(tag.name)
        return tags
    tags.endian, tags.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    tags.load_from_fp(file, page.offset)
    return tags


def _exif(tags: Image.Exif, facts: FileFacts, removed: Collection[int] = ()) -> bytes:
    kept = Image.Exif()
    for tag, value in without_storage_tags(nested(tags)).items():
        if tag not in removed and _is_writable(tag, value, facts):
            kept[tag] = with_whole_texts(value)
    return bare_exif(kept)


def _is_writable(tag: int, value: Any, facts: FileFacts) -> bool:
    alone = Image.Exif()
    alone[tag] = value
    try:
        alone.tobytes()
    except EXIF_ERRORS:
        facts.lost_metadata.append("EXIF" if tag == IFD.Exif else f"malformed tag {tag}")
        return False
    return True


def _raw(page: TiffPage, code: int) -> bytes:
    """A tag gives its bytes whatever type it claims: Photoshop calls IPTC 32-bit numbers."""
    tag = page.tags.get(code)
    if tag is None:
        return b""
    page.parent.filehandle.seek(tag.valueoffset)
    return bytes(page.parent.filehandle.read(tag.valuebytecount))


def _add_resolution(facts: FileFacts, exif: bytes) -> None:
    if resolution := resolution_in_exif(exif):
        facts.info["dpi" if resolution.per_inch else "aspect"] = resolution[:2]


def _add_photoshop(facts: FileFacts, page: TiffPage) -> None:
    resources = iptc.read_resources(_raw(page, Base.ImageResources))
    if datasets := _raw(page, Base.IPTCNAA):
        resources[IPTC_RESOURCE] = datasets
    facts.add("photoshop", resources)
    if _PHOTOSHOP_LAYERS in page.tags:
        facts.lost_pictures.append("Photoshop layers")
