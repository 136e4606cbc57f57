"""This module chooses one frame of an animation, or one page of many."""

from PIL import Image

from tdnet.errors import TDNetError, notify
from tdnet.images.sources import file_behind, in_memory, position_kept

# Further frames of these are previews, gain maps or layers of the first.
_SINGLE_PICTURE_FORMATS = ("MPO", "PSD")


def check_frame(frame: int, count: int) -> None:
    if not 0 <= frame < count:
        raise TDNetError(f"there is no frame {frame}; choose one from 0 to {count - 1}.")


def several_frames(format_name: str | None, count: int) -> TDNetError:
    kind = "a multi-page file" if format_name == "TIFF" else "an animation"
    return TDNetError(
        f"this {format_name} is {kind} of {count} frames, and a .tdn file holds one; "
        f"choose it with --frame (frame=), from 0 to {count - 1}."
    )


def choose_in_file(image: Image.Image, frame: int | None) -> None:
    """Nobody has seen the file's frames yet, so none is chosen for the caller."""
    if frame is None and _has_several(image):
        if image.format != "HEIF":  # which names its main picture
            raise several_frames(image.format, _count(image))
        _name_other_frames(image)
    _seek(image, frame)


def choose_in_image(image: Image.Image, frame: int | None, saving: bool) -> None:
    """An open image is its current frame, as it is to Pillow's `save`."""
    if frame is None and not saving and image.tell() == 0 and _has_several(_twin_if_gif(image)):
        _name_other_frames(image)
    _seek(image, frame)


def _twin_if_gif(image: Image.Image) -> Image.Image:
    """A GIF finds out whether it is animated by seeking, which would undo any drawing on it."""
    if image.format != "GIF":
        return image
    with file_behind(image) as file, position_kept(file):
        return Image.Image() if file is None else Image.open(in_memory(file), formats=["GIF"])


def _count(image: Image.Image) -> int:
    return max(getattr(image, "n_frames", 1), 1)


def _has_several(image: Image.Image) -> bool:
    return image.format not in _SINGLE_PICTURE_FORMATS and getattr(image, "is_animated", False)


def _name_other_frames(image: Image.Image) -> None:
    notify(f"only frame {image.tell()} was taken of its several; choose with --frame (frame=).")


def _seek(image: Image.Image, frame: int | None) -> None:
    if frame is not None and frame != image.tell():
        check_frame(frame, _count(image))
        if _count(image) > 1:
            image.seek(frame)
