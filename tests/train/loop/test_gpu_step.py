"""What can be known of a GPU's step without one."""

from contextlib import contextmanager, nullcontext
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tdnet_train.data import batches
from tdnet_train.data.crops import Cropping
from tdnet_train.data.pictures import scan
from tdnet_train.loop.processes import Machine, Processes, join_processes
from tdnet_train.loop.updater import Updater
from tdnet_train.recipes import recipe_for
from tdnet_train.recipes.schedule import Position, Schedule, Timetable
from tdnet_train.settings import Budget, ModelSettings, RunSettings
from tdnet_train.trainable import TrainableCodec
from tests.untrained import write_untrained_vgg

CPU, FAKE = torch.device("cpu"), torch.device("meta")


def training(arch, loss, crop, machine, pictures, tmp_path):
    """A function that makes one iteration, from cutting its crops on, and the model."""
    torch.manual_seed(0)
    device = machine.processes.device
    codec = TrainableCodec(ModelSettings(arch, "paper", 0.1, centred=arch == "paper")).to(device)
    recipe = recipe_for(arch, loss).equipped(loss, write_untrained_vgg(tmp_path), device)
    run = RunSettings(crop, 2, 1e-3, True, loss, (1,), 0, 0, 1)
    updater, cropping = Updater(codec, recipe, run, machine), Cropping(crop, 2, True)
    schedule = Schedule(Timetable(1, 0), Budget(iterations=50), (1,), 1, Position())
    with mock.patch.object(batches, "_GENERATED_ON_DEVICE", 2):
        windows = batches.ResidentWindows(scan(pictures, 0), cropping, [0], device)

    def iterate():
        number = schedule.position.iteration
        crops = cropping.crops(windows[number], batches.seeded(device, number))
        loss = updater.update(crops, schedule)
        schedule.advance(0, 0)
        return loss

    return iterate, codec


class Traffic(TorchDispatchMode):
    """Notes the operations that copy from the host or wait. Reading a fake tensor would raise."""

    def __init__(self):
        super().__init__()
        self.operations, self.found = 0, []

    def __torch_dispatch__(self, operation, types, arguments, options=None):
        self.operations += 1
        inputs = [part for part in tree_leaves(arguments) if isinstance(part, torch.Tensor)]
        on_host = any(part.device == CPU and part.ndim for part in inputs)
        if on_host or any(word in operation.name() for word in ("eigh", "check_errors")):
            self.found.append(operation.name())
        return operation(*arguments, **(options or {}))


class FromPython(TorchFunctionMode):
    """Notes the calls that make a tensor of Python's numbers, which a GPU would have to be sent."""

    def __init__(self):
        super().__init__()
        self.found = []

    def __torch_function__(self, function, types, arguments, options=None):
        name = function.__name__
        index = arguments[1] if name in ("__getitem__", "__setitem__") else ()
        listed = any(
            isinstance(part, list) for part in (index if isinstance(index, tuple) else [index])
        )
        if listed or name in ("tensor", "new_tensor"):
            self.found.append(name)
        return function(*arguments, **(options or {}))


@pytest.fixture
def _fake_device(monkeypatch):
    """Tensors without values have neither autocast nor a generator of their own."""
    import torch._dynamo  # they load it, and it must see torch as it is

    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    for module in ("tdnet_train.data.batches", "tdnet_train.loop.updater"):
        monkeypatch.setattr(f"{module}.seeded", lambda device, *_: mock.Mock(device=device))
    for name in ("rand", "randn", "randint"):

        def without_generator(*sizes, generator=None, draw=getattr(torch, name), **options):  # noqa: B008
            return draw(*sizes, **options)

        monkeypatch.setattr(torch, name, without_generator)


@pytest.mark.usefixtures("_fake_device")
@pytest.mark.parametrize(
    ("arch", "loss", "crop"),
    [
        ("light", "looks", 32),
        ("compact", "mse", 32),
        ("paper", "ms-ssim", 168),
        ("paper", "mse+rate", 32),
    ],
)
def test_a_step_neither_copies_nor_waits(arch, loss, crop, pictures, tmp_path):
    iterate, _ = training(arch, loss, crop, Machine(Processes(FAKE)), pictures, tmp_path)
    with Traffic() as first:
        iterate()
    with Traffic() as later, FromPython() as made:
        iterate()
    assert first.found  # the constants, and the optimiser's first axes
    assert (later.found + made.found, later.operations > 1000) == ([], True)


class Recording(TorchDispatchMode):
    """Like a CUDA graph, it repeats operations on the same memory, with no Python between."""

    def __init__(self):
        super().__init__()
        self.calls, self.overwritten = [], []

    def __torch_dispatch__(self, operation, types, arguments, options=None):
        for argument, value in zip(operation._schema.arguments, arguments, strict=False):
            if argument.alias_info and argument.alias_info.is_write:
                self.overwritten += [(part, part.clone()) for part in tree_leaves(value)]
        result = operation(*arguments, **(options or {}))
        if not operation.is_view and torch.Tag.inplace_view not in operation.tags:
            self.calls.append((operation, arguments, options or {}, result))
        return result

    @contextmanager
    def capture(self, **_):
        with self:
            yield
        for tensor, before in reversed(self.overwritten):  # recording runs nothing
            tensor.data.copy_(before)

    @torch.no_grad()
    def replay(self):
        for operation, arguments, options, result in self.calls:
            again = operation(*arguments, **options)
            for recorded, fresh in zip(tree_leaves(result), tree_leaves(again), strict=True):
                if isinstance(recorded, torch.Tensor):
                    recorded.data.copy_(fresh)


@pytest.mark.parametrize("card", [False, pytest.param(True, marks=pytest.mark.gpu)])
def test_replayed_steps_are_the_plain_ones(card, pictures, tmp_path, monkeypatch):
    if card and not torch.cuda.is_available():
        pytest.skip("needs a build of torch for CUDA")
    if not card:
        monkeypatch.setattr(Machine, "replays", property(lambda machine: machine.may_replay))
        streams = {name: mock.MagicMock() for name in ("Stream", "stream", "current_stream")}
        for name, double in {"CUDAGraph": Recording, "graph": Recording.capture, **streams}.items():
            monkeypatch.setattr(torch.cuda, name, double)
    results = []
    with join_processes("cuda" if card else "cpu") as processes:
        for replays in (False, True):
            machine = Machine(processes, may_replay=replays)
            iterate, codec = training("light", "looks", 32, machine, pictures, tmp_path)
            losses = torch.stack([iterate() for _ in range(7)])
            results.append((losses, None if card else codec.state_dict()))
    # A GPU adds in any order, and rounding to symbols makes much of that.
    assert_close(*results, rtol=0.05 if card else 0, atol=0)
