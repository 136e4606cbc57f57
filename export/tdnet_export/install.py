"""Putting an engine folder's files in their place."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from tdnet.engine.manifest import MANIFEST
from tdnet.support.files import temporary_beside, write_atomically, writing


def install(files: Mapping[str, bytes], folder: Path) -> None:
    """All files are on disk before any takes its place. Others in the folder are left alone."""
    existing = folder.is_dir()
    staging = temporary_beside(folder / MANIFEST if existing else folder)
    try:
        with writing(folder):
            staging.mkdir(parents=True)
            for name, content in files.items():
                write_atomically(staging / name, content)
            if existing:
                for name in files:
                    (staging / name).replace(folder / name)
            else:
                staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
