"""The light network's synthesis as docs/format.md gives it: dense, in float64, channels last."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import map_coordinates

COLOURS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])


def gain(a):
    return np.exp(np.clip(a, -1.5, 1.5))


def soft(a):
    return a / (1 + abs(a))


def relu(a):
    return np.maximum(a, 0)


def bordered(a, mode, size=1):
    return np.pad(a, ((size, size), (size, size), (0, 0)), mode)


def window_means(a, side):
    return sliding_window_view(bordered(a, "edge"), (side, side), (0, 1)).mean((3, 4))


def to_blocks(planes):
    """Channel 16p + 4i + j of a block is its plane p, row i and column j."""
    h, w, _ = planes.shape
    return planes.reshape(h // 4, 4, w // 4, 4, 3).transpose(0, 2, 4, 1, 3).reshape(h // 4, -1, 48)


def from_blocks(blocks):
    h, w, _ = blocks.shape
    return blocks.reshape(h, w, 3, 4, 4).transpose(0, 3, 1, 4, 2).reshape(4 * h, 4 * w, 3)


def lap(coefficients, bank):
    (h, w, _), b = coefficients.shape, bank.shape[2] // 2
    patches = np.tensordot(coefficients, bank.transpose(0, 2, 3, 1), 1)
    planes = np.zeros((b * h + b, b * w + b, 3))
    for y, x in np.ndindex(h, w):
        planes[b * y : b * y + 2 * b, b * x : b * x + 2 * b] += patches[y, x]
    for _ in range(2):
        before, planes, after = np.split(planes, [b // 2, len(planes) - b // 2])
        planes[: b // 2] += before[::-1]
        planes[-(b // 2) :] += after[::-1]
        planes = planes.swapaxes(0, 1)
    return planes


def step_feature(weights, step):
    return np.log2(np.clip(step, *weights["trained_steps"].tolist())) + 2


def mean_planes(weights, latent, step):
    t = step_feature(weights, step)
    blocks = to_blocks(latent[..., :3].astype(np.float64))
    growth = np.exp(weights["mean_scale.growth_bias"] + weights["mean_scale.growth_slope"] * t)
    for p in range(3):
        varying = blocks[..., 16 * p + 1 : 16 * p + 16]
        varying *= 1 + np.sqrt(0.0001 + (varying**2).sum(2, keepdims=True)) * step * growth[p]
    blocks *= gain(weights["mean_scale.bias"] + weights["mean_scale.slope"] * t)
    return lap(blocks, weights["mean_synthesis"])


def to_bytes(planes, step):
    return np.clip(255 * step * (planes @ COLOURS) + 128, 0, 255).astype(np.int64)


def preview(weights, latent, step):
    return to_bytes(mean_planes(weights, latent, step) / 8, step)


def smoothed(weights, planes, step):
    first, full = weights["smoother.steps"].tolist()
    height, width, _ = planes.shape

    def blurred(a, side, axis):
        return sliding_window_view(a, 3, axis) @ np.array([side, 1 - 2 * side, side])

    def of_cells(a):
        means = bordered(a.reshape(height // 4, 4, -1, 4, 1).mean((1, 3)), "edge")
        return blurred(blurred(means, 1 / 4, 0), 1 / 4, 1).repeat(4, 0).repeat(4, 1)

    def layer(name, a):
        return a @ weights[f"smoother.{name}.weight"].T + weights[f"smoother.{name}.bias"]

    luma = bordered(planes[..., :1], "edge")
    gx = blurred(luma[:, 2:] - luma[:, :-2], 3 / 16, 0) / 2
    gy = blurred(luma[2:] - luma[:-2], 3 / 16, 1) / 2
    d, p, e = of_cells(gx**2 - gy**2), of_cells(2 * gx * gy), of_cells(gx**2 + gy**2)
    r = np.sqrt(d**2 + p**2 + 1e-16)
    c, t = r / (e + 1e-4), np.full_like(e, step_feature(weights, step))
    inputs = np.dstack([2 * c, np.log(e + 1e-4) / 3 + 2, np.log(relu(e - r) + 1e-4) / 3 + 2, t])
    o = layer("last", relu(layer("first", inputs)))
    strictness = np.exp(2 * np.clip(o[..., :1], -4, 4) + 2)
    gates = np.clip((step - first) / (full - first), 0, 1) * c**2 * (1 + soft(2 * o)) / 8

    angle, result = np.arctan2(p, d)[..., 0] / 2, planes.copy()
    rows, columns = np.indices((height, width))
    for distance, outputs in ((3, [1, 2, 2]), (-3, [1, 2, 2]), (7, [3, 4, 4]), (-7, [3, 4, 4])):
        place = rows + distance * np.cos(angle), columns - distance * np.sin(angle)
        there = [map_coordinates(planes[..., n], place, order=1, mode="nearest") for n in range(3)]
        change = np.dstack(there) - planes
        result += gates[..., outputs] * change / (1 + strictness * (change**2).sum(2)[..., None])
    return result


def picture(weights, latent, step):
    def layer(name, a):
        weight = weights[f"{name}.weight"]
        windows = sliding_window_view(a, weight.shape[2:], (0, 1))
        return np.tensordot(windows, weight.transpose(1, 2, 3, 0), 3) + weights.get(
            f"{name}.bias", 0
        )

    t, planes = step_feature(weights, step), mean_planes(weights, latent, step)
    d = abs(planes - window_means(planes, 3))
    inputs = np.dstack(
        [np.log(0.3 + d), np.log(0.3 + window_means(d, 3)[..., 0]), planes * step / 8]
    )
    first = layer("step_map.first", bordered(inputs, "edge")) + weights["step_map.step_bias"] * t
    hidden = relu(layer("step_map.second", relu(first)))
    detail = latent[..., 3:] * gain(layer("step_map.last", hidden) + weights["step_map.slope"] * t)

    samples = lap(np.dstack([planes, detail]), weights["synthesis"])
    cells = to_blocks(bordered(samples, "symmetric", 4))

    hints = layer("filter.gates.hint", hidden) + weights["filter.gates.step_bias"] * t
    hints = window_means(hints.repeat(2, 0).repeat(2, 1), 2)
    colour, luma = layer("filter.colour_in", cells), layer("filter.luma_in", cells[..., :16])
    r = soft(np.dstack([colour, luma]))
    a = relu(layer("filter.gates.squeeze", r * r) + hints)
    a = a + relu(layer("filter.gates.mix", bordered(a, "constant")))
    u, v = np.dsplit(r * (1 + soft(layer("filter.gates.last", a))), [colour.shape[2]])
    correction = layer("filter.colour_out", u)
    correction[..., :16] += layer("filter.luma_out", v)
    trust = min(step / weights["trained_steps"][0], 1)
    filtered = from_blocks(cells[1:-1, 1:-1] + trust * correction)
    return to_bytes(smoothed(weights, filtered, step), step)
