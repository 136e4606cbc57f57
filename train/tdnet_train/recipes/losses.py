"""The paper's loss, and the rate-distortion loss of the compact network. Both are per crop."""

from torch import Tensor

from tdnet_train.trainable import Output

PAPER_FINAL_WEIGHT = 0.4
SQUARED_STEPS_PER_BIT = 0.095  # the exchange rate of error for bits
MSE_PER_MS_SSIM = 0.028  # on photographs near 0.4 bpp, MSE is about this times 1 - MS-SSIM


def distortion(decoded: Tensor, pictures: Tensor, kind: str) -> Tensor:
    if kind == "mse":
        return (decoded - pictures).square().mean((1, 2, 3))
    from pytorch_msssim import ms_ssim

    similarity: Tensor = ms_ssim(decoded, pictures, data_range=1, size_average=False)
    return 1 - similarity


def paper_loss(output: Output, pictures: Tensor, kind: str) -> Tensor:
    coarse, final = (distortion(decoded, pictures, kind) for decoded in output[:2])
    return coarse + PAPER_FINAL_WEIGHT * final


def rate_distortion_loss(output: Output, pictures: Tensor, steps: Tensor, kind: str) -> Tensor:
    error = distortion(output.final, pictures, kind) * (1 if kind == "mse" else MSE_PER_MS_SSIM)
    cost = output.bpp + 3 * (error + output.curvature) / (SQUARED_STEPS_PER_BIT * steps**2)
    # Savings count in per cent, so a low rate's few bits weigh more.
    weighted: Tensor = cost * (steps / 0.2) ** 0.6
    return weighted
