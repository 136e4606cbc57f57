"""The light network of docs/format.md in dense float64. Arrays are (rows, columns, channels)."""

import numpy as np
from scipy.ndimage import correlate1d, map_coordinates

COLOUR_AXES = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def gain(a):
    return np.exp(np.clip(a, -1.5, 1.5))


def soft(a):
    return a / (1 + abs(a))


def relu(a):
    return np.maximum(a, 0)


def bordered(a, size, mode):
    return np.pad(a, ((size, size), (size, size), (0, 0)), mode)


def along(a, axis, taps):
    return correlate1d(a, taps, axis, mode="nearest")


def averaged(a, taps):
    return along(along(a, 0, taps), 1, taps)


def around(a):
    return averaged(a, np.ones(3) / 3)


def repeated(a, times):
    return a.repeat(times, 0).repeat(times, 1)


def to_cells(planes):
    h, w = planes.shape[0] // 4, planes.shape[1] // 4
    return planes.reshape(h, 4, w, 4, 3).transpose(0, 2, 4, 1, 3).reshape(h, w, 48)


def from_cells(cells):
    h, w, _ = cells.shape
    return cells.reshape(h, w, 3, 4, 4).transpose(0, 3, 1, 4, 2).reshape(4 * h, 4 * w, 3)


def layer(weights, name, a):
    weight = weights[f"{name}.weight"]
    taps = weight.shape[2]
    h, w = a.shape[0] - taps + 1, a.shape[1] - taps + 1
    terms = (a[i : i + h, j : j + w] @ weight[:, :, i, j].T for i, j in np.ndindex(taps, taps))
    return sum(terms) + weights.get(f"{name}.bias", 0)


def lap(blocks, bank):
    h, w, _ = blocks.shape
    side = bank.shape[2] // 2
    rows, columns = (
        np.pad(np.arange(side * n), side // 2, "symmetric")[
            side * np.arange(n)[:, None] + np.arange(2 * side)
        ]
        for n in (h, w)
    )
    planes = np.zeros((side * h, side * w, 3))
    patches = np.tensordot(blocks, bank, 1).transpose(0, 1, 3, 4, 2)
    # Indices repeat, and a plain += would count them once.
    np.add.at(planes, (rows[:, None, :, None], columns[None, :, None, :]), patches)
    return planes


def step_input(weights, step):
    return np.log2(np.clip(step, *weights["trained_steps"])) + 2


def mean_planes(weights, latent, step):
    t = step_input(weights, step)
    blocks = to_cells(latent[:, :, :3].astype(np.float64))
    growth = np.exp(weights["mean_scale.growth_bias"] + weights["mean_scale.growth_slope"] * t)
    for p in range(3):
        rest = blocks[:, :, 16 * p + 1 : 16 * p + 16]
        rest *= 1 + np.sqrt(0.0001 + (rest**2).sum(2, keepdims=True)) * step * growth[p]
    blocks *= gain(weights["mean_scale.bias"] + weights["mean_scale.slope"] * t)
    return lap(blocks, weights["mean_synthesis"])


def step_map(weights, planes, step):
    t, d = step_input(weights, step), abs(planes - around(planes))
    inputs = np.dstack([np.log(0.3 + d), np.log(0.3 + around(d[:, :, 0])), planes * step / 8])
    first = layer(weights, "step_map.first", bordered(inputs, 1, "edge"))
    first = relu(first + weights["step_map.step_bias"] * t)
    hidden = relu(layer(weights, "step_map.second", first))
    return hidden, gain(layer(weights, "step_map.last", hidden) + weights["step_map.slope"] * t)


def filtered(weights, planes, hidden, step):
    def run(name, a):
        return layer(weights, f"filter.{name}", a)

    cells = to_cells(bordered(planes, 4, "symmetric"))
    hint = run("gates.hint", hidden) + weights["filter.gates.step_bias"] * step_input(weights, step)
    hint = bordered(repeated(hint, 2), 1, "edge")
    hints = (hint[:-1, :-1] + hint[:-1, 1:] + hint[1:, :-1] + hint[1:, 1:]) / 4
    r = soft(np.dstack([run("colour_in", cells), run("luma_in", cells[:, :, :16])]))
    a = relu(run("gates.squeeze", r * r) + hints)
    a = a + relu(run("gates.mix", bordered(a, 1, "constant")))
    gated = r * (1 + soft(run("gates.last", a)))
    u, v = np.split(gated, [len(weights["filter.colour_in.weight"])], axis=2)
    correction = run("colour_out", u)
    correction[:, :, :16] += run("luma_out", v)
    return planes + from_cells(correction) * min(step / weights["trained_steps"][0], 1)


def edge_structure(plane):
    difference, across = [-0.5, 0, 0.5], np.array([3, 10, 3]) / 16
    gx, gy = (along(along(plane, axis, difference), 1 - axis, across) for axis in (1, 0))
    cells = to_cells(np.dstack([gx * gx - gy * gy, 2 * gx * gy, gx * gx + gy * gy]))
    means = cells.reshape(*cells.shape[:2], 3, 16).mean(3)
    return averaged(means, [0.25, 0.5, 0.25]).transpose(2, 0, 1)


def smoothed(weights, planes, step):
    start, full = weights["smoother.steps"]
    if step <= start:
        return planes
    d, q, energy = edge_structure(planes[:, :, 0])
    r = np.sqrt(d * d + q * q + 1e-16)
    c = r / (energy + 0.0001)
    logs = [np.log(a + 0.0001) / 3 + 2 for a in (energy, relu(energy - r))]
    inputs = np.dstack([2 * c, *logs, np.full_like(c, step_input(weights, step))])
    hidden = relu(inputs @ weights["smoother.first.weight"].T + weights["smoother.first.bias"])
    o = hidden @ weights["smoother.last.weight"].T + weights["smoother.last.bias"]
    strictness = repeated(np.exp(2 * np.clip(o[:, :, :1], -4, 4) + 2), 4)
    strength = min((step - start) / (full - start), 1)
    gates = repeated(strength * (c * c)[:, :, None] * (1 + soft(2 * o)) / 8, 4)
    angle = repeated(np.arctan2(q, d) / 2, 4)
    y, x = np.indices(angle.shape)
    result = planes.copy()
    for n in (3, -3, 7, -7):
        places = [y + n * np.cos(angle), x - n * np.sin(angle)]
        found = [map_coordinates(planes[..., p], places, order=1, mode="nearest") for p in range(3)]
        e = np.dstack(found) - planes
        gate = gates[:, :, [1, 2, 2] if abs(n) == 3 else [3, 4, 4]]
        result += gate * e / (1 + strictness * (e * e).sum(2, keepdims=True))
    return result


def to_bytes(planes, step):
    return np.clip(255 * step * (planes @ COLOUR_AXES) + 128, 0, 255).astype(np.int64)


def to_signal(planes, step):
    return np.clip(step * (planes @ COLOUR_AXES) + 0.5, 0, 1)


def in_float64(weights):
    return {name: array.astype(np.float64) for name, array in weights.items()}


def picture(weights, latent, step, to_samples=to_bytes):
    weights = in_float64(weights)
    means = mean_planes(weights, latent, step)
    hidden, gains = step_map(weights, means, step)
    planes = lap(np.dstack([means, latent[:, :, 3:] * gains]), weights["synthesis"])
    return to_samples(smoothed(weights, filtered(weights, planes, hidden, step), step), step)


def preview(weights, latent, step, to_samples=to_bytes):
    return to_samples(mean_planes(in_float64(weights), latent, step) / 8, step)
