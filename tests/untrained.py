"""Random weights in the form of VGG-16's, so that no test has to fetch the real ones."""

import numpy as np

_LAYERS = {0: 64, 2: 64, 5: 128, 7: 128, 10: 256, 12: 256, 14: 256}  # place: channels


def write_untrained_vgg(folder):
    from safetensors.numpy import save_file

    random, weights, inputs = np.random.default_rng(0), {}, 3
    for place, outputs in _LAYERS.items():
        filters = random.standard_normal((outputs, inputs, 3, 3), np.float32)
        weights[f"features.{place}.weight"] = filters * (2 / (9 * inputs)) ** 0.5
        weights[f"features.{place}.bias"] = np.zeros(outputs, np.float32)
        inputs = outputs
    save_file(weights, folder / "vgg.safetensors")
    return folder / "vgg.safetensors"
