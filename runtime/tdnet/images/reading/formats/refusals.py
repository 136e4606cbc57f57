"""These refusals are shared by the readers of several formats."""

from tdnet.errors import TDNetError


def misread(variant: str) -> TDNetError:
    return TDNetError(f"this is a {variant}, which Pillow misreads; convert it to PNG first.")


def many_bands(format_name: str, count: int | str) -> TDNetError:
    return TDNetError(
        f"this {format_name} has {count} bands, and a .tdn file holds only grey or colour, with "
        "alpha; save the bands that you want as such a picture, or each on its own."
    )
