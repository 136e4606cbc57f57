"""The paper's two measures of distortion, for each crop of a batch."""

from torch import Tensor

MS_SSIM_LEAST_CROP = 161  # five scales, and an 11-pixel window in the smallest
MSE_PER_MS_SSIM = 0.028  # on photographs near 0.4 bpp, MSE is about this times 1 - MS-SSIM


def distortion(decoded: Tensor, pictures: Tensor, kind: str) -> Tensor:
    """The MSE of Eq. (4), or the 1 - MS-SSIM of Eq. (3)."""
    if kind == "mse":
        return (decoded - pictures).square().mean((1, 2, 3))
    from pytorch_msssim import ms_ssim

    similarity: Tensor = ms_ssim(decoded, pictures, data_range=1, size_average=False)
    return 1 - similarity
