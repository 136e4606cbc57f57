"""Filling and looking at the current folder, in which the commands run."""

from pathlib import Path

from PIL import Image

from tests.support import photo


def files_here():
    return {path.as_posix(): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def make_tree(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(photo(16, 24)).save(name)
