"""Compress a photograph with the shipped model, and restore it."""

from pathlib import Path

import numpy as np
from skimage import data, metrics

import tdnet

photograph = data.astronaut()
folder = Path("out")
folder.mkdir(exist_ok=True)

file = folder / "astronaut.tdn"
file.write_bytes(tdnet.encode(photograph, quality=50))
restored = tdnet.decode(file)
restored.save(folder / "astronaut.png")

info = tdnet.info(file)
psnr = metrics.peak_signal_noise_ratio(photograph, np.asarray(restored))
print(f"{file}: {info.size:,} bytes, {info.bpp:.3f} bpp; {folder / 'astronaut.png'}: {psnr:.2f} dB")
