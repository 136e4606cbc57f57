"""The arrays of synthesis.npz become one run of floats in the order that the kernels read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tdnet_kernels.synthesis.decoder import checked_weights

BUNDLE = 16
_ALIGNMENT = 64  # floats

Floats = NDArray[np.floating]


class Widths(NamedTuple):
    """These are M, U, V and A of the format."""

    map_units: int
    colour_units: int
    luma_units: int
    gate_units: int


class Weights:
    """It raises ValueError, as the native decoder does, for arrays that the format forbids."""

    def __init__(self, arrays: Mapping[str, Floats]) -> None:
        checked_weights(arrays)
        self._arrays = {name: np.asarray(array, np.float32) for name, array in arrays.items()}
        layers = "step_map.first", "filter.colour_in", "filter.luma_in", "filter.gates.squeeze"
        self.widths = Widths(*(len(arrays[f"{name}.weight"]) for name in layers))

    def at_steps(self, steps: Floats) -> tuple[Floats, Floats, Floats]:
        """Each step has a feature, a trust in the filter and a smoothing, as the native Step."""
        finest, coarsest = self._arrays["trained_steps"]
        first, full = self._arrays["smoother.steps"]
        smoothing = ((steps - first) / (full - first)).clip(0, 1)
        return np.log2(steps.clip(finest, coarsest)) + 2, np.minimum(steps / finest, 1), smoothing

    def packed(self, tensor_cores: bool) -> tuple[Floats, dict[str, int]]:
        """It returns the floats, and where each array begins, by its name in the kernels."""
        arrays = self._means() | self._step_map() | self._transform() | self._smoother()
        arrays |= self._filter(tensor_cores)
        runs = [np.pad(array.ravel(), (0, -array.size % _ALIGNMENT)) for array in arrays.values()]
        starts = np.cumsum([0, *map(len, runs[:-1])]).tolist()
        return np.concatenate(runs, dtype=np.float32), dict(zip(arrays, starts, strict=True))

    def _stacked(self, *names: str) -> Floats:
        return np.stack([self._arrays[name] for name in names])

    def _means(self) -> dict[str, Floats]:
        coded = np.arange(3 * BUNDLE).reshape(3, BUNDLE).T.ravel()  # the coder's order of channels
        filters = self._arrays["mean_synthesis"][coded].transpose(0, 2, 3, 1)
        return {
            "MEAN_FILTERS": np.pad(filters, [(0, 0)] * 3 + [(0, 1)]),
            "MEAN_GAINS": self._stacked("mean_scale.bias", "mean_scale.slope")[:, coded],
            "MEAN_GROWTH": self._stacked("mean_scale.growth_bias", "mean_scale.growth_slope"),
        }

    def _step_map(self) -> dict[str, Floats]:
        def layer(name: str, slope: Floats, more_bias: Floats | int = 0) -> Floats:
            weight, bias = self._arrays[f"{name}.weight"], self._arrays[f"{name}.bias"]
            return np.vstack([weight.reshape(len(bias), -1).T, bias + more_bias, slope])

        slope, gates = self._arrays["step_map.step_bias"], "filter.gates"
        hint = self._stacked(f"{gates}.step_bias", f"{gates}.squeeze.bias")
        return {
            "MAP_FIRST": layer("step_map.first", slope),
            "MAP_SECOND": layer("step_map.second", np.zeros_like(slope)),
            "MAP_HINT": layer(f"{gates}.hint", *hint),
            "GAIN_WEIGHTS": self._arrays["step_map.last.weight"],
            "GAIN_BIAS": self._stacked("step_map.last.bias", "step_map.slope"),
        }

    def _transform(self) -> dict[str, Floats]:
        filters = self._arrays["synthesis"]

        def is_odd(axis: int) -> Any:
            mirrored = np.flip(filters, axis)
            from_odd, from_even = abs(filters + mirrored), abs(filters - mirrored)
            return from_odd.max((1, 2, 3)) < from_even.max((1, 2, 3))

        halves = slice(0, 4), slice(7, 3, -1)
        images = [filters[:, :, rows, columns] for rows in halves for columns in halves]
        return {
            "QUARTERS": np.stack(images, axis=-1),
            "SYMMETRIES": (2 * is_odd(2) + is_odd(3)).astype(np.float32),
        }

    def _filter(self, tensor_cores: bool) -> dict[str, Floats]:
        def blocks(name: str) -> Floats:
            """They are [input bundle][tap][output bundle], and each is as products.cu says."""
            weight = self._arrays[f"filter.{name}.weight"]
            outputs, inputs = (size // BUNDLE for size in weight.shape[:2])
            split = weight.reshape(outputs, BUNDLE, inputs, BUNDLE, -1)
            return split.transpose(2, 4, 0, *((1, 3) if tensor_cores else (3, 1)))

        layers = "colour_in", "luma_in", "colour_out", "luma_out"
        return {name.upper(): blocks(name) for name in layers} | {
            "SQUEEZE": blocks("gates.squeeze"),
            "MIX": blocks("gates.mix"),
            "MIX_BIAS": self._arrays["filter.gates.mix.bias"],
            "GATES": blocks("gates.last"),
            "GATE_BIAS": self._arrays["filter.gates.last.bias"],
        }

    def _smoother(self) -> dict[str, Floats]:
        return {
            f"SMOOTHER_{layer.upper()}{suffix}": self._arrays[f"smoother.{layer}.{part}"]
            for layer in ("first", "last")
            for suffix, part in (("", "weight"), ("_BIAS", "bias"))
        }
