import os
import stat
import struct
from pathlib import Path
from unittest import mock

import pytest
from PIL import Image

import tdnet
from tdnet.support.files import atomic_file, write_atomically
from tdnet.support.permissions import traits_of
from tests.support import DEFAULT_MODEL, photo

pytestmark = pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
as_root = pytest.mark.skipif(
    os.name != "posix" or os.geteuid(), reason="only root gives files away"
)
STRANGER = 12345  # a user, and a group


@pytest.fixture(autouse=True)
def _usual_umask(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo(16, 24)).save("a.png")
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode_of(name):
    return stat.S_IMODE(Path(name).stat().st_mode)


def make(name, mode, owner=-1, group=-1):
    Path(name).touch()
    os.chown(name, owner, group)
    Path(name).chmod(mode)
    return Path(name)


@pytest.mark.parametrize(
    ("source", "replaced", "expected"),
    [
        (0o644, None, 0o644),
        (0o600, None, 0o600),
        (0o640, None, 0o640),
        (0o4777, None, 0o644),
        (0o644, 0o600, 0o600),
        (0o600, 0o666, 0o600),
        (0o640, 0o604, 0o600),
    ],
)
def test_output_is_no_more_open_than_its_source_or_the_file_replaced(
    cli, source, replaced, expected
):
    make("a.png", source)
    for name in ("a.tdn", "run/a.tdn", "run/a.decoded.png") if replaced else ():
        Path(name).parent.mkdir(exist_ok=True)
        make(name, replaced)
    assert cli("tdnet", "encode", "a.png", "--force").code == 0
    assert cli("tdnet-run", DEFAULT_MODEL, "a.png", "-o", "run", "--force").code == 0
    tdnet.decode_files("a.tdn", "back.png")
    written = ("a.tdn", "back.png", "run/a.tdn", "run/a.decoded.png")
    assert [mode_of(name) for name in written] == [expected] * 4


def test_a_file_on_stdin_counts_as_the_source(cli):
    with make("a.png", 0o600).open() as file, mock.patch("sys.stdin", file):
        assert cli("tdnet", "encode", "-", "-o", "b.tdn").code == 0
    assert mode_of("b.tdn") == 0o600


def test_the_temporary_file_is_private_from_the_start_and_links_are_followed():
    Path("link").symlink_to(make("old", 0o600))
    with atomic_file(Path("link")):
        assert [mode_of(path) for path in Path().glob(".*")] == [0o600]
    assert (mode_of("old"), Path("link").is_symlink()) == (0o600, True)


@as_root
def test_group_bits_go_only_to_the_same_group():
    source = traits_of(make("source", 0o640, group=STRANGER))
    write_atomically(Path("kept"), b"", [source])
    assert (mode_of("kept"), Path("kept").stat().st_gid) == (0o640, STRANGER)
    with mock.patch("os.fchown", side_effect=PermissionError):
        write_atomically(Path("narrowed"), b"", [source])
    write_atomically(make("rival", 0o640, group=STRANGER + 1), b"", [source])
    assert (mode_of("narrowed"), mode_of("rival")) == (0o600, 0o600)


@as_root
def test_root_leaves_a_private_file_to_its_owner():
    write_atomically(make("theirs", 0o600, owner=STRANGER), b"")
    assert Path("theirs").stat().st_uid == STRANGER


def test_an_access_list_does_not_open_the_output_to_the_group():
    """With a list, the mode's group bits are its mask: this file shows 640, and is one user's."""
    nobody = 2**32 - 1
    entries = [(1, 6, nobody), (2, 4, STRANGER), (4, 0, nobody), (16, 4, nobody), (32, 0, nobody)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    try:
        os.setxattr("a.png", "system.posix_acl_access", acl)
    except (OSError, AttributeError):
        pytest.skip("this file system has no access lists")
    tdnet.encode_files("a.png")
    assert (mode_of("a.png"), mode_of("a.tdn")) == (0o640, 0o600)
