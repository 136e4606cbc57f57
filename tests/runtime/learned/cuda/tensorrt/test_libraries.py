import sys
from types import SimpleNamespace
from unittest import mock

import pytest

import tdnet
from tdnet.learned.cuda.tensorrt import libraries
from tdnet.learned.cuda.tensorrt.libraries import CLASSIC, RTX


def chosen(versions, architecture=86, with_engines=None):
    """The library's name, on a machine that has these installed and neither loaded."""

    def version(package):
        if package not in versions:
            raise libraries.metadata.PackageNotFoundError
        return versions[package]

    def load(name):
        if name not in versions:
            raise ImportError
        return SimpleNamespace(__name__=name, __version__=versions[name])

    card = SimpleNamespace(name="Card", architecture=architecture)
    with (
        mock.patch.dict(sys.modules),
        mock.patch.object(libraries.metadata, "version", version),
        mock.patch.object(libraries, "import_module", load),
    ):
        sys.modules.pop(RTX, None)
        return libraries.tensorrt_library(card, lambda it: it.name == with_engines).__name__


def test_the_library_is_one_that_fits_the_card_and_then_one_with_engines():
    both = {RTX: "1.7.1", CLASSIC: "11.4.0"}
    assert chosen(both) == chosen(both, with_engines=RTX) == RTX
    assert chosen(both, with_engines=CLASSIC) == CLASSIC
    assert chosen(both, 90, with_engines=RTX) == chosen({CLASSIC: "10.3.0"}, 87) == CLASSIC


@pytest.mark.parametrize(
    ("versions", "architecture"), [({RTX: "1.7.1"}, 90), ({CLASSIC: "10.3.0"}, 120)]
)
def test_a_card_that_the_library_does_not_support_is_named(versions, architecture):
    with pytest.raises(
        tdnet.TDNetError, match=rf"does not support the GPU Card \(sm_{architecture}"
    ):
        chosen(versions, architecture)


def test_the_cards_of_tensorrt_rtx_are_those_that_it_lists():
    library = pytest.importorskip(RTX)
    listed = {int(name[2:]) for name in library.ComputeCapability.__members__ if "SM" in name}
    known = (75, 80, 86, 87, 89, 90, 100, 103, 110, 120, 121)
    assert set(filter(libraries.Release.of(library).supports, known)) == listed
    assert libraries.metadata.version(RTX) == library.__version__
