"""This module edits the simple values of XMP as text, so that all else stays byte for byte."""

import re
from collections.abc import Iterator
from contextlib import suppress

# What the segments of a JPEG start with.
JPEG_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
LONGEST_IN_JPEG = 65533 - len(JPEG_PREFIX)
JPEG_EXTENSION_PREFIX = b"http://ns.adobe.com/xmp/extension/\0"

NAMESPACES = {
    "dc": "http://purl.org/dc/elements/1.1/",
    "exif": "http://ns.adobe.com/exif/1.0/",
    "GPano": "http://ns.google.com/photos/1.0/panorama/",
    "photoshop": "http://ns.adobe.com/photoshop/1.0/",
    "rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "tiff": "http://ns.adobe.com/tiff/1.0/",
    "x": "adobe:ns:meta/",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "xmpRights": "http://ns.adobe.com/xap/1.0/rights/",
}
_PREFIX = rb"[\w.-]{1,99}+"
_BINDING = re.compile(rb"\s(xmlns:" + _PREFIX + rb")\s*+=\s*+(?:\"[^\"<]*+\"|'[^'<]*+')")
_GUID = re.compile(rb"(HasExtendedXMP\s*+(?:=\s*+[\"']|>)\s*+)([0-9A-Fa-f]{32})")
_EXTENSION_NOTE = re.compile(
    rb"\s%b:HasExtendedXMP\s*+=\s*+[\"']\w*+[\"']|<(%b:HasExtendedXMP)[^<>]*+>[^<]*+</\1>"
    % (_PREFIX, _PREFIX)
)
_RDF_OPENS, _RDF_CLOSES = re.compile(rb"<rdf:RDF\b[^<>]*>"), b"</rdf:RDF>"
_STUB = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b'<rdf:Description rdf:about="" xmlns:xmpNote="http://ns.adobe.com/xmp/note/"'
    b' xmpNote:HasExtendedXMP="%s"/></rdf:RDF></x:xmpmeta>'
)


def as_utf8(xmp: bytes) -> bytes:
    """XMP may also be in UTF-16 or UTF-32, which its first "<" gives away."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if xmp.removeprefix("\ufeff".encode(encoding)).startswith("<".encode(encoding)):
            with suppress(UnicodeError):
                return xmp.decode(encoding).removeprefix("\ufeff").encode()
    return xmp


def value(xmp: bytes, name: str) -> bytes | None:
    """The result is the number in a simple property such as "tiff:Orientation"."""
    return next((match["number"] for match in _numbers(xmp, name)), None)


def with_value(xmp: bytes, name: str, new: bytes) -> bytes:
    """Only a property that is there is changed."""
    pieces, resume = [], 0
    for match in _numbers(xmp, name):
        pieces += [xmp[resume : match.start("number")], new]
        resume = match.end()
    return b"".join([*pieces, xmp[resume:]])


def _numbers(xmp: bytes, name: str) -> Iterator[re.Match[bytes]]:
    """A property is an attribute or an element, under any prefix that is bound to its namespace."""
    usual, _, local = name.encode().partition(b":")
    if local not in xmp:
        return
    namespace = re.escape(NAMESPACES[usual.decode()].encode())
    prefixes = {usual, *re.findall(rb"xmlns(?::(%b))?\s*+=\s*+[\"']%b" % (_PREFIX, namespace), xmp)}
    opens = rb"(?:=\s*+[\"']|(?:(?<=\s)[^<>]{1,300}+)?>(?:\s*+<rdf:value>)?)"
    spelling = rb"[<\s](?:(?P<prefix>%b):)?%b\s*+%b\s*+(?P<number>[+\d][\d./]*+)"
    for match in re.finditer(spelling % (_PREFIX, local, opens), xmp):
        if (match["prefix"] or b"") in prefixes:
            yield match


def extension_guid(xmp: bytes) -> bytes | None:
    """A JPEG's main packet names its extension by this digest."""
    match = _GUID.search(xmp)
    return match[2] if match else None


def pointing_to(xmp: bytes, extension: bytes) -> bytes:
    """The main packet comes to name this extension. An empty one is made up."""
    import hashlib

    guid = hashlib.md5(extension, usedforsecurity=False).hexdigest().upper().encode()
    return _GUID.sub(lambda match: match[1] + guid, xmp) if xmp else _STUB % guid


def merged(xmp: bytes, extension: bytes) -> bytes | None:
    """Every format but JPEG wants one packet for both. None means that either is not RDF."""
    opening = _RDF_OPENS.search(extension)
    main = _EXTENSION_NOTE.sub(b"", xmp)
    if not opening or _RDF_CLOSES not in extension or _RDF_CLOSES not in main:
        return None
    descriptions = extension[opening.end() : extension.rindex(_RDF_CLOSES)]
    # Prefixes that the extension binds further out have to come along.
    outer = _BINDING.finditer(extension[: opening.end()])
    main_opening = _RDF_OPENS.search(main)
    if not main_opening:
        return None
    bound = {a[1] for a in _BINDING.finditer(main[: main_opening.end()])}
    bindings = b"".join({a[1]: a[0] for a in outer if a[1] not in bound}.values())
    split, end = main_opening.end() - 1, main.rindex(_RDF_CLOSES)
    return main[:split] + bindings + main[split:end] + descriptions + main[end:]
