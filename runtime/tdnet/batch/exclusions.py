"""The patterns of `--exclude` are matched against the names in a file's path."""

# pathlib would follow links, and raise for an unreadable folder.
# ruff: noqa: PTH100, PTH111, PTH112

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from tdnet.errors import TDNetError

_CHOICES = re.compile(r"\{([^{}]*,[^{}]*)\}")


class _Rule(NamedTuple):
    pattern: str  # as it was given
    globs: list[str]
    is_from_root: bool  # or else from the folder that holds all the inputs


class Exclusions:
    """The folders above the inputs take no part, unless a pattern spells out a path to them."""

    def __init__(self, patterns: str | Iterable[str], inputs: Sequence[Path]) -> None:
        self.unused = dict.fromkeys([patterns] if isinstance(patterns, str) else patterns)
        folders = (path if os.path.isdir(path) else path.parent for path in inputs)
        levels = zip(*(_names(os.path.abspath(folder)) for folder in folders), strict=False)
        self._shared = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
        self._rules = [rule for pattern in self.unused for rule in _rules(pattern, self._shared)]

    def cover(self, file: Path) -> bool:
        names = _names(os.path.abspath(file)) if self._rules else []
        patterns = [
            pattern
            for pattern, globs, is_from_root in self._rules
            if _start_matches(globs, names if is_from_root else names[self._shared :])
        ]
        for pattern in patterns:
            self.unused.pop(pattern, None)
        return bool(patterns)


def _rules(pattern: str, shared: int) -> Iterator[_Rule]:
    for text in _alternatives(os.path.expanduser(pattern.strip().replace("\\", "/"))):
        if not (globs := _names(text)):
            raise TDNetError(
                f"--exclude {pattern!r} names nothing; give a pattern such as '*.gif'."
            )
        within = ["*"] if text.endswith("/") else []  # only a folder has something within it
        anywhere = [] if text.startswith(("/", "./")) else ["**"]
        yield _Rule(pattern, [*anywhere, *globs, *within], False)
        path = _names(os.path.abspath(text))  # as a shell completes it
        if len(path) > shared and not text.startswith("*"):
            yield _Rule(pattern, [*path, *within], True)


def _alternatives(text: str) -> Iterator[str]:
    yield text
    if choices := _CHOICES.search(text):
        for choice in choices[1].split(","):
            yield from _alternatives(text.replace(choices[0], choice.strip(), 1))


def _names(path: str) -> list[str]:
    """Cameras write .JPG, and macOS stores an accent apart from its letter."""
    plain = unicodedata.normalize("NFC", path).casefold().replace("\\", "/")
    return [name for name in plain.split("/") if name not in ("", ".")]


def _start_matches(globs: Sequence[str], names: Sequence[str]) -> bool:
    if not globs or not names:
        return not globs
    if globs[0] == "**":
        return any(_start_matches(globs[1:], names[skipped:]) for skipped in range(len(names)))
    is_match = names[0] == globs[0] or fnmatchcase(names[0], globs[0])  # names may have brackets
    return is_match and _start_matches(globs[1:], names[1:])
