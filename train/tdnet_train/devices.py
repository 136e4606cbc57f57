"""What a device can do."""

import numpy as np
import torch

_BFLOAT16_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16")  # x86's two, and ARM's


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return any(map(torch.cpu.get_capabilities().get, _BFLOAT16_INSTRUCTIONS))


def seeded(device: torch.device, *keys: int) -> torch.Generator:
    """Random numbers that are drawn on the device and depend only on the keys."""
    seed = np.random.SeedSequence(keys).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))
