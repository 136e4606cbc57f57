"""nvJPEG is reached through torchvision. Each call returns only when the card has finished."""

from collections.abc import Sequence

import torch
from torchvision.io import decode_jpeg, encode_jpeg

from tdnet.images.pixels import Pixels


class NvJpeg:
    def __init__(self, index: int) -> None:
        self._place = torch.device("cuda", index)

    def load(self, files: Sequence[bytes]) -> list[torch.Tensor]:
        """The files stay in the host's memory, in the form that `decode` takes."""
        return [torch.frombuffer(bytearray(data), dtype=torch.uint8) for data in files]

    def decode(self, loaded: list[torch.Tensor]) -> list[torch.Tensor]:
        """Each picture is (3, height, width), on the card."""
        planes: list[torch.Tensor] = decode_jpeg(loaded, device=self._place)
        torch.cuda.synchronize(self._place)
        return planes

    def pixels(self, files: Sequence[bytes]) -> list[Pixels]:
        decoded = self.decode(self.load(files))
        return [planes.permute(1, 2, 0).contiguous().cpu().numpy() for planes in decoded]

    def encode(self, pictures: Sequence[Pixels], quality: int) -> list[bytes]:
        """It starts from the host's memory, and ends there."""
        uploaded = (torch.from_numpy(picture).to(self._place) for picture in pictures)
        files = encode_jpeg([pixels.permute(2, 0, 1).contiguous() for pixels in uploaded], quality)
        torch.cuda.synchronize(self._place)
        return [data.cpu().numpy().tobytes() for data in files]

    def release(self) -> None:
        """torch gives back the memory that it keeps, so that the next count starts from none."""
        torch.cuda.empty_cache()
