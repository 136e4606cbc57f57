"""This module reads a TIFF. Pillow misreads many layouts, so tifffile judges all but the usual."""

import io
from collections.abc import Collection
from dataclasses import replace
from typing import IO, Any

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, TAGS, Base

from tdnet.errors import TDNetError, notify
from tdnet.images.metadata import iptc
from tdnet.images.metadata.exif_text import nested, with_whole_texts
from tdnet.images.metadata.geometry import stated_orientation
from tdnet.images.metadata.move import SIDEWAYS, UPRIGHT
from tdnet.images.metadata.pillow_info import EXIF_ERRORS, IPTC_RESOURCE, bare_exif
from tdnet.images.metadata.record import Metadata
from tdnet.images.metadata.resolution import resolution_in_exif
from tdnet.images.metadata.tiff_tags import STORAGE_TAGS, without_storage_tags
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.tiff_ordinary import Page, ordinary_page, stored_samples
from tdnet.images.reading.samples import Samples, samples_of
from tdnet.images.reading.turning import turned
from tdnet.images.sources import is_loaded
from tdnet.limits import Limits

_PHOTOSHOP_LAYERS = 37724


def read_file(file: IO[bytes], frame: int | None, limits: Limits) -> tuple[Samples, FileFacts]:
    facts = FileFacts({})
    if frame is not None or not (page := ordinary_page(file, limits)):
        from tdnet.images.reading.formats.tiff_pages import page_to_encode

        page = page_to_encode(file, frame, limits, facts)
    exif = _exif(page.tags, facts)
    facts.info = {
        "exif": exif,
        "icc_profile": page.blocks[Base.InterColorProfile],
        "xmp": page.blocks[Base.XMLPacket],
    }
    _add_resolution(facts, exif)
    _add_photoshop(facts, page)
    return _stored_samples(page, file), facts


def read_image(image: Image.Image, file: IO[bytes] | None, limits: Limits) -> FileFacts:
    """The caller has opened this TIFF, and may have loaded, drawn on and stripped it."""
    if file is None:
        return _without_its_file(image)
    facts = FileFacts(dict(image.info))
    tags, exif = getattr(image, "tag_v2", {}), image.getexif()
    # It reads long values and the inner directories only when asked.
    if exif._info is not None and getattr(exif.fp, "closed", False):
        exif.fp, exif._info._tag_offset_fp = file, (file, file.seek(0, io.SEEK_END))
    if not (page := ordinary_page(file, limits)):
        from tdnet.images.reading.formats.tiff_pages import page_of_an_image

        page = page_of_an_image(file, image.tell(), limits, facts)
    facts.file_exif = _exif(page.tags, FileFacts({}))
    removed = {tag for tag in page.tags if tag not in tags or tag not in exif}
    facts.add("exif", _exif(exif, facts, removed))
    if Base.XMLPacket in removed and "exif" not in image.info:
        facts.info.pop("xmp", None)
    if not removed & {Base.IPTCNAA, Base.ImageResources}:
        _add_photoshop(facts, page)
    if not is_loaded(image):  # so the file has the pixels
        facts.samples = _stored_samples(page, file)
    else:
        in_xmp = page.blocks[Base.XMLPacket]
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
    except EXIF_ERRORS:  # only a part of the main directory had been read
        main, inner = Image.Exif(), (IFD.Exif, IFD.GPSInfo)
        for tag in sorted(set(tags) - set(inner) - set(STORAGE_TAGS)):
            try:
                main[tag] = tags[tag]
            except EXIF_ERRORS:
                facts.lost_metadata.append(TAGS.get(tag, f"tag {tag}"))
        facts.add("exif", _exif(main, facts))
        facts.lost_metadata += [f"{tag.name} directory" for tag in inner if tag in tags]
    return facts


def _stored_samples(page: Page, file: IO[bytes]) -> Samples:
    if page.odd is None:
        return stored_samples(file)
    from tdnet.images.reading.formats.tiff_samples import read_samples

    samples = read_samples(page.odd, file)
    if page.mask is None:
        return samples
    return replace(samples, alpha=page.mask.asarray(maxworkers=1) * np.uint8(255))


def _loaded_samples(image: Image.Image, page: Page, file: IO[bytes], orientation: int) -> Samples:
    """They are upright. The file is read again unless the caller has changed the pixels."""
    if (orientation != UPRIGHT or not page.is_plain) and _is_as_loaded(image, file):
        stored = _stored_samples(page, file)
        alpha = None if stored.alpha is None else turned(stored.alpha, orientation)
        own = stored.own and stored.own._replace(planes=turned(stored.own.planes, orientation))
        return replace(stored, colours=turned(stored.colours, orientation), alpha=alpha, own=own)
    is_turned_wrongly = orientation in SIDEWAYS and getattr(image, "map", None)
    if page.odd is None and not is_turned_wrongly:
        return samples_of(image, None)
    from tdnet.images.reading.formats import tiff_samples

    if is_turned_wrongly or not tiff_samples.pillow_reads_rightly(page.odd):
        kind = "turned TIFF" if is_turned_wrongly else tiff_samples.kind_of(page.odd)
        raise TDNetError(
            f"Pillow misreads this {kind}, and the image has been changed since; "
            "encode the file itself, or read it with tifffile."
        )
    return tiff_samples.described(page.odd, samples_of(image, None))


def _is_as_loaded(image: Image.Image, file: IO[bytes]) -> bool:
    # Pillow maps a file that it has by name, and then turns it wrongly.
    source = getattr(image, "filename", "") if getattr(image, "map", None) else file
    with Image.open(source or file, formats=["TIFF"]) as twin:
        twin.seek(image.tell())
        twin.load()
        return (twin.mode, twin.size, twin.tobytes()) == (image.mode, image.size, image.tobytes())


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


def _add_resolution(facts: FileFacts, exif: bytes) -> None:
    if resolution := resolution_in_exif(exif):
        facts.info["dpi" if resolution.per_inch else "aspect"] = resolution[:2]


def _add_photoshop(facts: FileFacts, page: Page) -> None:
    resources = iptc.read_resources(page.blocks[Base.ImageResources])
    if datasets := page.blocks[Base.IPTCNAA]:
        resources[IPTC_RESOURCE] = datasets
    facts.add("photoshop", resources)
    if _PHOTOSHOP_LAYERS in page.tags:
        facts.lost_pictures.append("Photoshop layers")
