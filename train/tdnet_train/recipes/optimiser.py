"""Adam for the paper's network, as published; SOAP, which learns faster, for ours."""

import torch
from pytorch_optimizer import SOAP

from tdnet_train.trainable import TrainableCodec

_CONTEXT_RATE_FACTOR = 2.5
_ONLOOKING_CONTEXT_RATE = 3e-3


def make_optimiser(codec: TrainableCodec, learning_rate: float) -> torch.optim.Optimizer:
    """Each parameter group has a `full_rate`, which the schedule scales into its `lr`."""
    if codec.learns_rate:
        context_rate = _CONTEXT_RATE_FACTOR * learning_rate
    else:
        context_rate = _ONLOOKING_CONTEXT_RATE
    groups = [
        {"params": list(codec.network.parameters()), "full_rate": learning_rate},
        {"params": list(codec.rate.parameters()), "full_rate": context_rate},
    ]
    if not codec.learns_rate:
        return torch.optim.Adam(groups)
    soap: torch.optim.Optimizer = SOAP(
        groups, betas=(0.95, 0.98), weight_decay=0, precondition_frequency=25
    )
    return soap
