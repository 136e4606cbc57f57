"""This module moves the regions that XMP marks, such as faces, along with the pixels."""

import re
from xml.etree.ElementTree import Element

from tdnet.errors import notify
from tdnet.images.metadata.move import SIDEWAYS, UPRIGHT, Move
from tdnet.images.metadata.xmp_tree import edited, without

_IN_PIXELS = re.compile(rb"rbUnit\W+pixel")  # IPTC's other unit is a share of the side


def with_regions_moved(packet: bytes, move: Move, lost: list[str]) -> bytes:
    stale = {"exif:SubjectArea", "exif:SubjectLocation"}
    if move.shrunk == (1, 1) or not move.is_whole or _IN_PIXELS.search(packet):
        stale.add("Iptc4xmpExt:ImageRegion")
    is_cut = move.orientation == UPRIGHT and not move.is_whole

    def move_lists(element: Element) -> None:
        for child in element:
            if not child.tag.endswith((":Regions", ":RegionInfo")):
                move_lists(child)
            elif not _move_list(child, move):
                stale.add(child.tag)

    def is_stale(name: str, _: str) -> bool:
        is_cut_panorama = is_cut and name.startswith("GPano:")
        if name in stale or is_cut_panorama:
            lost.append("panorama's projection" if is_cut_panorama else "marked regions")
        return name in stale or is_cut_panorama

    moved = edited(packet, move_lists)
    if moved is None:
        notify("its XMP is malformed, so the regions that it marks were not moved with the pixels.")
        return packet
    return without(moved, is_stale) or b""


def _move_list(regions: Element, move: Move) -> bool:
    """The faces are in the Metadata Working Group's form or Microsoft's. False means stale."""
    size = _first(regions, ":AppliedToDimensions")
    if size is not None and (stated := _numbers(size, "w", "h")):
        if (stated[0] - stated[1]) * (move.before[0] - move.before[1]) < 0:
            return move.orientation in SIDEWAYS  # then they were marked on the upright picture
        _write(size, w=str(move.after[0]), h=str(move.after[1]))
    if (bag := _first(regions, ":Bag", ":Seq")) is not None:
        bag[:] = [region for region in bag if _move_region(region, move)]
    return True


def _move_region(region: Element, move: Move) -> bool:
    """False means that it was cut away. Its numbers are shares of the picture's sides."""

    def moved(shares: list[float]) -> list[float]:
        area = move.area(*(n * side for n, side in zip(shares, 2 * move.before, strict=True)))
        return [n / side for n, side in zip(area or (), 2 * move.after, strict=False)]

    if (text := _texts(region).get("Rectangle")) and len(box := _floats(text.split(","))) == 4:
        if area := moved([box[0] + box[2] / 2, box[1] + box[3] / 2, *box[2:]]):
            box = [area[0] - area[2] / 2, area[1] - area[3] / 2, *area[2:]]
            _write(region, Rectangle=", ".join(f"{number:.6f}" for number in box))
        return bool(area)
    if centre := _numbers(region, "x", "y"):
        if area := moved(centre + (_numbers(region, "w", "h") or [0, 0])):
            _write(region, **{name: f"{n:.6f}" for name, n in zip("xywh", area, strict=True)})
        return bool(area)
    return True


def _first(structure: Element, *endings: str) -> Element | None:
    return next((each for each in structure.iter() if each.tag.endswith(endings)), None)


def _texts(structure: Element) -> dict[str, str]:
    """A structure's fields are attributes or elements. Their prefixes are left off here."""
    return {
        name.rpartition(":")[2]: text or ""
        for element in structure.iter()
        for name, text in ((element.tag, element.text), *element.items())
    }


def _write(structure: Element, **fields: str) -> None:
    for element in structure.iter():
        element.text = fields.get(element.tag.rpartition(":")[2], element.text)
        for name, text in element.items():
            if not name.startswith("xmlns"):
                element.set(name, fields.get(name.rpartition(":")[2], text))


def _numbers(structure: Element, *names: str) -> list[float]:
    texts = _texts(structure)
    return _floats([texts.get(name, "") for name in names])


def _floats(texts: list[str]) -> list[float]:
    try:
        return [float(text) for text in texts]
    except ValueError:
        return []
