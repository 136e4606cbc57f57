"""XMP, edited as text, so that all but the edited property stays byte for byte."""

import re
from contextlib import suppress

# What the segments of a JPEG start with.
JPEG_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
JPEG_EXTENSION_PREFIX = b"http://ns.adobe.com/xmp/extension/\0"

_NAMESPACES = {"tiff": b"http://ns.adobe.com/tiff/1.0/", "exif": b"http://ns.adobe.com/exif/1.0/"}
_NAME = rb"[\w.-]{1,99}+(?::[\w.-]{1,99}+)?"
_ATTRIBUTE = re.compile(rb"\s(" + _NAME + rb")\s*+=\s*+(?:\"[^\"<]*+\"|'[^'<]*+')")
_TAG = re.compile(rb"<(/?)(" + _NAME + rb")(?:\"[^\"<]*+\"|'[^'<]*+'|[^<>\"'])*+>")
_EXTENSION_NOTE = re.compile(rb"HasExtendedXMP")
_GUID = re.compile(rb"(HasExtendedXMP\s*(?:=\s*[\"']|>)\s*)([0-9A-Fa-f]{32})")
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
    """Of a simple property such as "tiff:Orientation"."""
    match = _simple_property(xmp, name).search(xmp)
    return match[2] if match else None


def with_value(xmp: bytes, name: str, new: bytes) -> bytes:
    """Only a property that is there is changed."""
    return _simple_property(xmp, name).sub(lambda match: match[1] + new, xmp)


def _simple_property(xmp: bytes, name: str) -> re.Pattern[bytes]:
    """As an attribute or an element, under any prefix that is bound to its namespace."""
    usual, _, local = name.partition(":")
    binding = rb"xmlns(?::([\w.-]+))?\s*=\s*[\"']" + re.escape(_NAMESPACES[usual])
    prefixes = {usual.encode(), *re.findall(binding, xmp)}
    spelled = b"|".join(re.escape(prefix + b":") if prefix else b"" for prefix in prefixes)
    full = b"(?:" + spelled + b")" + local.encode()
    as_attribute = rb"\s" + full + rb"\s*=\s*[\"']"
    as_element = rb"<" + full + rb"(?:\s[^<>]*)?>(?:\s*<rdf:value>)?"
    return re.compile(rb"((?:" + as_attribute + b"|" + as_element + rb")\s*)([+\d][\d./]*)")


def without(xmp: bytes, names: re.Pattern[bytes]) -> bytes | None:
    """Less each property whose name matches. None if it is too malformed to be sure of that."""
    kept: list[bytes] = []
    resume = depth = 0
    for tag in _TAG.finditer(xmp):
        closes, is_empty = bool(tag[1]), tag[0].endswith(b"/>")
        if not depth:
            kept.append(xmp[resume : tag.start()])
        if depth or (names.search(tag[2]) and not closes):
            if not is_empty:
                depth += -1 if closes else 1
        else:
            kept.append(_ATTRIBUTE.sub(lambda a: b"" if _is_named(a[1], names) else a[0], tag[0]))
        resume = tag.end()
    rest = b"".join([*kept, xmp[resume:]])
    left = re.findall(rb"<(" + _NAME + rb")|\s(" + _NAME + rb")\s*+=", rest)
    return None if depth or any(_is_named(b"".join(name), names) for name in left) else rest


def _is_named(name: bytes, names: re.Pattern[bytes]) -> bool:
    return not name.startswith(b"xmlns") and names.search(name) is not None


def extension_guid(xmp: bytes) -> bytes | None:
    """The digest by which a JPEG's main packet names its extension."""
    match = _GUID.search(xmp)
    return match[2] if match else None


def pointing_to(xmp: bytes, extension: bytes) -> bytes:
    """The main packet, naming this extension. An empty one is made up."""
    import hashlib

    guid = hashlib.md5(extension, usedforsecurity=False).hexdigest().upper().encode()
    return _GUID.sub(lambda match: match[1] + guid, xmp) if xmp else _STUB % guid


def merged(xmp: bytes, extension: bytes) -> bytes | None:
    """One packet for both, as every format but JPEG wants it. None if either is not RDF."""
    opening, main = _RDF_OPENS.search(extension), without(xmp, _EXTENSION_NOTE)
    if not opening or _RDF_CLOSES not in extension or not main or _RDF_CLOSES not in main:
        return None
    descriptions = extension[opening.end() : extension.rindex(_RDF_CLOSES)]
    # Prefixes that the extension binds further out have to come along.
    outer = [a for a in _ATTRIBUTE.finditer(extension[: opening.end()]) if b"xmlns:" in a[1]]
    main_opening = _RDF_OPENS.search(main)
    if not main_opening:
        return None
    bound = {a[1] for a in _ATTRIBUTE.finditer(main[: main_opening.end()])}
    bindings = b"".join({a[1]: a[0] for a in outer if a[1] not in bound}.values())
    split, end = main_opening.end() - 1, main.rindex(_RDF_CLOSES)
    return main[:split] + bindings + main[split:end] + descriptions + main[end:]
