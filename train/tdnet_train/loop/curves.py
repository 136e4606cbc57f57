"""A run's record for TensorBoard."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from tdnet_train.recipes.schedule import Position


class Curves:
    """Everything is filed under the iteration that `position` has reached."""

    def __init__(self, folder: Path | None, position: Position) -> None:
        """With no folder, as in all processes but the leader, nothing is written."""
        self._position = position
        self._writer: Any = None
        if folder is not None:
            from torch.utils.tensorboard import SummaryWriter

            self._writer = SummaryWriter(str(folder), purge_step=position.iteration + 1)

    def add(self, values: Mapping[str, float]) -> None:
        if self._writer:
            for name, value in values.items():
                self._writer.add_scalar(name, value, self._position.iteration)

    def show(self, name: str, pictures: Tensor) -> None:
        if self._writer:
            self._writer.add_images(name, pictures, self._position.iteration)

    def close(self) -> None:
        if self._writer:
            self._writer.close()
