"""A run's record for TensorBoard."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor
from torch.utils.tensorboard.summary import image, scalar

from tdnet.support.files import writing
from tdnet_train.recipes.schedule import Position


class Curves:
    """Everything is filed under the iteration that `position` has reached.

    torch's SummaryWriter would write on a thread, where a full disk gives a traceback.
    """

    def __init__(self, folder: Path | None, position: Position) -> None:
        """With no folder, as in all processes but the leader, nothing is written."""
        self._position = position
        self._path = folder and folder / f"events.out.tfevents.{time.time_ns()}"
        if self._path:
            with writing(self._path):
                self._records = RecordWriter(self._path.open("wb"))
            self._write(file_version="brain.Event:2")
            # It hides what a killed run had written beyond its last checkpoint.
            self._write(
                step=position.iteration + 1, session_log=SessionLog(status=SessionLog.START)
            )

    def add(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            point = scalar(name, value)  # type: ignore[no-untyped-call]
            self._write(step=self._position.iteration, summary=point)

    def show(self, name: str, pictures: Tensor) -> None:
        sheet = image(name, pictures, dataformats="NCHW")  # type: ignore[no-untyped-call]
        self._write(step=self._position.iteration, summary=sheet)

    def close(self) -> None:
        if self._path:
            with suppress(OSError):  # all was flushed, or its failure has been raised
                self._records.close()

    def _write(self, **fields: Any) -> None:
        if self._path:
            with writing(self._path):
                self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
                self._records.flush()
