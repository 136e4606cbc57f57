"""Finished measurements, a line each, so that a run that is stopped need not repeat them."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from tdnet.support.files import writing


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._entries: dict[str, Any] = {}
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        for line in path.read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # a kill can cut a line short
                key, value = json.loads(line)
                self._entries[key] = value

    def once(self, identity: object, measure: Callable[[], Any]) -> Any:
        """`identity` must hold everything that the result depends on."""
        key = hashlib.sha256(repr(identity).encode()).hexdigest()[:20]
        if key not in self._entries:
            line = json.dumps([key, measure()])
            self._entries[key] = json.loads(line)[1]
            with writing(self._path), self._path.open("a") as file:
                file.write(f"\n{line}")
        return self._entries[key]

    def discard(self) -> None:
        """For TDNet's own figures: a complete run's successor must measure the code anew."""
        self._path.unlink(missing_ok=True)
