"""This module reads XMP as a tree, for the edits that depend on its structure."""

from collections.abc import Callable
from xml.etree.ElementTree import Element, TreeBuilder, tostring
from xml.parsers import expat

from tdnet.images.metadata.xmp import NAMESPACES

_USUAL_PREFIXES = {namespace: prefix for prefix, namespace in NAMESPACES.items()}
_MOST_TAGS = 1 << 19  # each takes some hundred bytes as an object
_WRAPPER = b'<?xpacket begin="\xef\xbb\xbf" id="W5M0MpCehiHzreSzNTczkc9d"?>%b<?xpacket end="w"?>'


def edited(packet: bytes, edit: Callable[[Element], None]) -> bytes | None:
    """The result is the packet as `edit` leaves it, less comments, or None for unsound XML.

    Names keep their prefixes, and the bindings of those are attributes like any other.
    """
    if b"<!DOCTYPE" in packet or packet.count(b"<") > _MOST_TAGS:
        return None
    builder, parser = TreeBuilder(), expat.ParserCreate("utf-8")
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler, parser.buffer_text = builder.data, True
    try:
        parser.Parse(packet.strip(b"\0 \t\r\n"), True)
        edit(root := builder.close())
        written: bytes = tostring(root, "utf-8")
    except (expat.ExpatError, RecursionError):
        return None
    return _WRAPPER % written if b"<?xpacket" in packet else written


def without(packet: bytes, is_unwanted: Callable[[str, str], bool]) -> bytes | None:
    """Each element and attribute is judged by its name and its own text."""

    def prune(root: Element) -> None:
        usual = {
            name.partition(":")[2]: _USUAL_PREFIXES[namespace]
            for element in root.iter()
            for name, namespace in element.items()
            if name.startswith("xmlns") and namespace in _USUAL_PREFIXES
        }

        def stays(name: str, text: str | None) -> bool:
            prefix, _, local = name.rpartition(":")
            is_binding = "xmlns" in (prefix, name)
            return is_binding or not is_unwanted(f"{usual.get(prefix, prefix)}:{local}", text or "")

        if not stays(root.tag, root.text):
            root.clear()
        for element in root.iter():
            element.attrib = {name: text for name, text in element.items() if stays(name, text)}
            element[:] = [child for child in element if stays(child.tag, child.text)]
            if element.tail and not element.tail.isspace():  # RDF has no text between elements
                element.tail = None

    return edited(packet, prune)
