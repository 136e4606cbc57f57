"""SOAP (Vyas and others, arXiv 2409.11321): Adam, along the principal axes of recent gradients.

Weights of one shape are updated together, and `step` reads nothing from the host, so that a GPU can
replay it. What the host decides is in `prepare` before it and in `settle` after it.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

_STEPS_BETWEEN_TURNS = 25
_EPSILON = 1e-8


class _Stack:
    """The state of some weights of one shape, which lie along a new first axis."""

    def __init__(self, weights: list[Tensor], rotates: bool) -> None:
        self.weights = weights
        count, shape = len(weights), weights[0].shape
        self.momentum, self.power = (weights[0].new_zeros(count, *shape) for _ in range(2))
        rotated = enumerate(shape, start=1) if rotates and len(shape) > 1 else ()
        self.bases = {
            axis: torch.eye(size, device=weights[0].device).repeat(count, 1, 1)
            for axis, size in rotated
            if size > 1
        }
        self.covariances = {axis: torch.zeros_like(basis) for axis, basis in self.bases.items()}

    def gradients(self) -> Tensor:
        return torch.stack(
            [torch.zeros_like(w) if w.grad is None else w.grad for w in self.weights]
        )

    def rotated(self, values: Tensor, back: bool = False) -> Tensor:
        for axis, basis in self.bases.items():
            moved = values.movedim(axis, -1)
            product = moved.flatten(1, -2) @ (basis.mT if back else basis)
            values = product.view(moved.shape).movedim(-1, axis)
        return values

    def observe(self, gradients: Tensor, weight: float) -> None:
        for axis, covariance in self.covariances.items():
            rows = gradients.movedim(axis, 1).flatten(2)
            covariance.baddbmm_(rows, rows.mT, beta=1 - weight, alpha=weight)

    def find_bases(self) -> None:
        for axis, covariance in self.covariances.items():
            finite = covariance.double().nan_to_num(0, 0, 0)  # eigh would raise on a NaN
            self.bases[axis].copy_(torch.linalg.eigh(finite)[1].flip(2))

    def turn_bases(self) -> None:
        """One round of power iteration. The powers follow their axes into the new order."""
        for axis, basis in self.bases.items():
            product = self.covariances[axis] @ basis
            order = (basis * product).sum(1).argsort(descending=True)
            basis.copy_(torch.linalg.qr(product.take_along_dim(order[:, None], 2))[0])
            power = self.power.movedim(axis, 1)
            power.copy_(power.take_along_dim(order.view(order.shape + (1,) * (power.ndim - 2)), 1))

    def state_of(self, place: int) -> dict[str, Any]:
        """Views of one weight's state, with a matrix or an empty list for each of its axes."""
        axes = range(1, self.power.ndim)
        state: dict[str, Any] = {"exp_avg": self.momentum[place], "exp_avg_sq": self.power[place]}
        for name, matrices in (("GG", self.covariances), ("Q", self.bases)):
            state[name] = [matrices[axis][place] if axis in matrices else [] for axis in axes]
        return state

    def load(self, place: int, state: dict[str, Any]) -> None:
        self.momentum[place], self.power[place] = state["exp_avg"], state["exp_avg_sq"]
        for axis in self.bases:
            self.covariances[axis][place] = state["GG"][axis - 1]
            self.bases[axis][place] = state["Q"][axis - 1]


class Soap:
    """Without `rotates` it is plain Adam. A weight that has no gradient stays as it is."""

    def __init__(
        self, groups: Iterable[Iterable[Tensor]], betas: tuple[float, float], rotates: bool = True
    ) -> None:
        self.param_groups = [{"params": list(weights)} for weights in groups]
        self._betas, self._rotates = betas, rotates
        self._updates = -1 if rotates else 0  # the first gradient only gives the axes
        self._stacks: list[tuple[int, _Stack]] = []
        for number, group in enumerate(self.param_groups):
            by_shape = defaultdict(list)
            for weight in group["params"]:
                by_shape[weight.shape].append(weight)
            self._stacks += [(number, _Stack(weights, rotates)) for weights in by_shape.values()]
        self._weights = [weight for group in self.param_groups for weight in group["params"]]
        self._step_sizes = self._weights[0].new_zeros(len(self.param_groups))
        self._power_correction = self._weights[0].new_ones(())

    def prepare(self, learning_rates: Sequence[float]) -> None:
        first, second = (1 - beta ** max(self._updates + 1, 1) for beta in self._betas)
        for size, rate in zip(self._step_sizes, learning_rates, strict=True):
            size.fill_(rate / first)
        self._power_correction.fill_(1 / second)

    @torch.no_grad()
    def step(self) -> None:
        first, second = (1 - beta for beta in self._betas)
        for number, stack in self._stacks:
            gradients = stack.gradients()
            stack.observe(gradients, second)
            if self._updates < 0:
                continue
            stack.momentum.lerp_(gradients, first)
            stack.power.lerp_(stack.rotated(gradients).square(), second)
            spread = (stack.power * self._power_correction).sqrt_().add_(_EPSILON)
            moves = stack.rotated(stack.rotated(stack.momentum) / spread, back=True)
            for weight, move in zip(stack.weights, moves, strict=True):
                if weight.grad is not None:
                    weight.addcmul_(move, self._step_sizes[number], value=-1)

    @torch.no_grad()
    def settle(self) -> None:
        self._updates += 1
        for _, stack in self._stacks:
            if self._updates == 0:
                stack.find_bases()
            elif self._updates % _STEPS_BETWEEN_TURNS == 0:
                stack.turn_bases()

    def state_dict(self) -> dict[str, Any]:
        """In the form of torch's optimisers, in which stopped runs have always had it."""
        state = {number: stack.state_of(place) for number, stack, place in self._places()}
        return {"state": state, "param_groups": [{"step": self._updates + self._rotates}]}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        for number, stack, place in self._places():
            if state := stored["state"].get(number):
                stack.load(place, state)
        # torch's Adam counted for each weight.
        counts = [
            part.get("step", 0) for part in (*stored["param_groups"], *stored["state"].values())
        ]
        self._updates = int(max(counts)) - self._rotates

    def _places(self) -> list[tuple[int, _Stack, int]]:
        numbers = {weight: number for number, weight in enumerate(self._weights)}
        return [
            (numbers[weight], stack, place)
            for _, stack in self._stacks
            for place, weight in enumerate(stack.weights)
        ]
