"""This module reads what a JPEG keeps in several segments, and names what follows its picture."""

import re
import struct
from typing import IO, Any

from PIL import Image

from tdnet.images.metadata import iptc, xmp
from tdnet.images.metadata.exif import JPEG_FRAME
from tdnet.images.metadata.pillow_info import EXIF_PREFIX, IPTC_RESOURCE, bare_exif
from tdnet.images.metadata.resolution import resolution_in_exif
from tdnet.images.reading.formats.facts import FileFacts
from tdnet.images.reading.formats.gain_maps import after_a_jpeg
from tdnet.images.reading.formats.jpeg_scans import checked_samples, stream_at

_ACCOUNTED_FOR = (
    *(b"JFIF", b"JFXX", b"AVI1", b"AMPF", EXIF_PREFIX, b"http://ns.adobe.com/", b"ICC_PROFILE\0"),
    *(b"MPF\0", iptc.JPEG_PREFIX, b"Adobe", b"Ducky", b"AROT", b"urn:iso:std:iso:ts:21496"),
)
_GAIN_MAP_MARKS = (b"hdrgm:", b"HDRGainMap", b"hdrgainmap", b"urn:iso:std:iso:ts:21496")
_VIDEO = re.compile(rb"(?:MotionPhoto|MicroVideo)(?:=.|>)1|MotionPhoto_Data|ftyp(?:mp4|iso|qt)")
_DEPTH = re.compile(rb"Semantic(?:=.|>)Depth|DepthMap|DualShot_Depth|depthData")
_LONGEST_PADDING = 256  # makers note a few facts after the picture, such as the time
_MP_ENTRIES = 0xB002


def add_facts(image: Image.Image, file: IO[bytes] | None, facts: FileFacts) -> None:
    segments: list[tuple[str, bytes]] = getattr(image, "applist", [])
    info = facts.info

    def starting(prefix: bytes) -> list[bytes]:
        return [body.removeprefix(prefix) for _, body in segments if body.startswith(prefix)]

    facts.file_exif = b"".join(starting(EXIF_PREFIX))
    comments = [body for name, body in segments if name == "COM"]
    if comments and info.get("comment") == comments[-1]:
        info["comment"] = b"\n".join(comments)
    resources = starting(iptc.JPEG_PREFIX)
    if len(resources) > 1:  # Pillow reads each segment alone, and so cuts a long resource short
        _rejoin_iptc(resources, info)
    if isinstance(packet := info.get("xmp"), bytes) and (guid := xmp.extension_guid(packet)):
        facts.add("extended_xmp", _joined(starting(xmp.JPEG_EXTENSION_PREFIX + guid)))
    facts.lost_metadata += [
        "content credentials" if name == "APP11" and body.startswith(b"JP") else f"{name} segment"
        for name, body in segments
        if name != "COM" and body.strip(b"\0") and not body.startswith(_ACCOUNTED_FOR)
    ]
    trailer = b""
    if file is not None:
        file.seek(0)
        data = file.read()
        stream = stream_at(data, getattr(image, "offset", 0))
        facts.samples, trailer = checked_samples(image, stream), data[stream.end :]
    # Once the caller has the pixels, a gain map could show what was since blacked out.
    if trailer and facts.samples and image.tell() == 0:
        facts.gain_map = after_a_jpeg(image, trailer)
    if image.tell() == 0:
        _name_other_pictures(image, b"".join(body for _, body in segments), trailer, facts)


def correct_resolution(info: dict[Any, Any]) -> None:
    """Where JFIF has no unit, Pillow takes EXIF's horizontal figure twice, or makes up 72."""
    if info.get("jfif_unit") in (1, 2):
        return
    stated, given = resolution_in_exif(bare_exif(info.get("exif"))), info.get("dpi")
    made_up = [(72, 72), *([(stated.across, stated.across)] if stated else [])]
    if given in made_up:
        del info["dpi"]
        if stated:
            info["dpi" if stated.per_inch else "aspect"] = stated[:2]
    if "jfif_density" in info:
        info.setdefault("aspect", info["jfif_density"])


def _rejoin_iptc(resources: list[bytes], info: dict[Any, Any]) -> None:
    whole = iptc.read_resources(b"".join(resources)).get(IPTC_RESOURCE, b"")
    as_read = info.get("photoshop", {}).get(IPTC_RESOURCE)
    if as_read and whole.startswith(as_read):
        info["photoshop"] = {**info["photoshop"], IPTC_RESOURCE: whole}


def _joined(pieces: list[bytes]) -> bytes:
    """Each starts with the whole size and its own offset. A missing one makes the result empty."""
    whole = b"".join(piece[8:] for piece in sorted(set(pieces), key=lambda piece: piece[4:8]))
    return whole if pieces and struct.pack(">I", len(whole)) == pieces[0][:4] else b""


def _name_other_pictures(
    image: Image.Image, segments: bytes, trailer: bytes, facts: FileFacts
) -> None:
    searched = segments + trailer  # Apple marks only the gain map itself, and Samsung the video
    entries = getattr(image, "mpinfo", {}).get(_MP_ENTRIES, [])[1:]
    views = sum("Thumbnail" not in entry["Attribute"]["MPType"] for entry in entries)
    has_gain_map = bool(facts.gain_map) or any(mark in searched for mark in _GAIN_MAP_MARKS)
    found = {
        "HDR gain map": has_gain_map and not facts.gain_map,
        "depth map": trailer and _DEPTH.search(searched),
        "further pictures (see --frame)": views > has_gain_map,
        "video": _VIDEO.search(searched),
    }
    names = [name for name in found if found[name]]
    if not (names or entries or has_gain_map) and len(trailer.strip(b"\0\xff")) > _LONGEST_PADDING:
        is_picture = JPEG_FRAME.search(trailer) or b"\x89PNG" in trailer
        names = ["second picture" if is_picture else "data after the picture"]
    facts.lost_pictures += names
