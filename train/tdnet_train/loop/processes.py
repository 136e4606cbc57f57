"""One process, or several under torchrun, joined by DDP."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from tdnet.errors import TDNetError, notify
from tdnet_train.devices import has_bfloat16

Value = TypeVar("Value")


@dataclass(frozen=True)
class Processes:
    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        """The leader alone prints and writes files."""
        return self.rank == 0

    def wrap(self, module: nn.Module) -> nn.Module:
        if self.size == 1:
            return module
        # The last phase leaves the encoder out.
        return DistributedDataParallel(module, find_unused_parameters=True)

    def mean(self, *values: float) -> list[float]:
        if self.size == 1:
            return list(values)
        total = torch.tensor(values, dtype=torch.float64, device=self.device)
        distributed.all_reduce(total)
        return (total / self.size).tolist()

    def by_leader(self, work: Callable[[], Value]) -> Value:
        """What `work` gives on the leader, or its refusal, in every process."""
        if self.size == 1:
            return work()
        shared: list[Any] = [None]
        if self.leads:
            try:
                shared = [work()]
            except TDNetError as error:
                shared = [error]
        distributed.broadcast_object_list(shared, src=0)
        if isinstance(shared[0], TDNetError):
            raise shared[0]
        return cast(Value, shared[0])


@dataclass(frozen=True)
class Machine:
    """How a run is carried out. It may differ when the run is resumed."""

    processes: Processes
    workers: int = 0  # that load pictures
    mixed_precision: torch.dtype | None = None
    quiet: bool = False
    compiles: bool = False
    vgg: Path | None = None  # a file of its weights, in place of those that are fetched
    half: bool = False  # whether best.pt has its weights in half precision
    may_replay: bool = True
    started: float = field(default_factory=time.monotonic)

    @property
    def replays(self) -> bool:
        """DDP and float16's scaling both wait for the device within a step."""
        alone = self.processes.size == 1 and self.processes.device.type == "cuda"
        return self.may_replay and alone and self.mixed_precision != torch.float16

    @property
    def burst(self) -> int:
        """Iterations between two looks at the loss, each of which waits for the device."""
        return 10 if self.processes.device.type == "cuda" else 1

    @property
    def speaks(self) -> bool:
        return self.processes.leads and not self.quiet


def mixed_precision(device: torch.device, wanted: bool | None) -> torch.dtype | None:
    """If nothing was asked for, a GPU has it and a CPU does not."""
    if device.type == "cuda" and wanted is not False:
        return torch.bfloat16 if has_bfloat16(device) else torch.float16
    if not wanted:
        return None
    if has_bfloat16(device):
        return torch.bfloat16
    notify("this CPU has no instructions for bfloat16, so --amp is not used; training is in FP32.")
    return None


@contextmanager
def join_processes(device_name: str | None) -> Iterator[Processes]:
    device = _device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
        # Layers that leave autocast mean FP32, and cuDNN would round their inputs to TF32.
        torch.backends.cudnn.allow_tf32 = False
        torch.backends.cuda.matmul.allow_tf32 = False
        torch.backends.cuda.preferred_linalg_library("cusolver")  # MAGMA waits for the device
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Processes(device)
        return
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Processes(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()


def _device(name: str | None) -> torch.device:
    kind, _, number = (name or ("cuda" if torch.cuda.is_available() else "cpu")).partition(":")
    if kind == "cpu":
        return torch.device("cpu")
    number = number or os.environ.get("LOCAL_RANK", "0")
    if kind != "cuda" or not number.isdecimal():
        raise TDNetError(f"--device {name} is unknown; give cpu, cuda or cuda:N.")
    if int(number) >= torch.cuda.device_count():
        raise TDNetError(
            f"PyTorch finds no CUDA GPU {number}; check the driver, or give --device cpu."
        )
    return torch.device("cuda", int(number))
