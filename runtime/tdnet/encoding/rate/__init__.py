"""These modules turn a quality, a size or a PSNR into a step."""
