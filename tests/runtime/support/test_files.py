import os
from pathlib import Path
from unittest import mock

import pytest

import tdnet
from tdnet.support.files import OutputExistsError, atomic_file, walk_files


def names_below(folder):
    return [path.relative_to(folder).as_posix() for path in walk_files(folder)]


def test_links_hide_no_real_folder_and_make_no_circle(tmp_path):
    for name in ("in/z/deep/a", "outside/sub/b", "outside/c"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    links = {"a": "z/deep", "b": "../outside/sub", "c": "../outside", "z/up": "..", "loop": "loop"}
    for name, target in links.items():
        (tmp_path / "in" / name).symlink_to(target)
    assert names_below(tmp_path / "in") == ["c/c", "c/sub/b", "loop", "z/deep/a"]


def test_a_closed_subfolder_gets_a_notice_and_a_closed_top_is_refused(tmp_path):
    (tmp_path / "closed").mkdir()
    (tmp_path / "a").touch()

    def scandir(path, real=os.scandir):  # root may list any folder
        if path.name == "closed":
            raise PermissionError(13, "Permission denied")
        return real(path)

    with mock.patch("os.scandir", scandir):
        with pytest.warns(tdnet.TDNetWarning, match="closed: Permission denied"):
            assert names_below(tmp_path) == ["a"]
        with pytest.raises(tdnet.TDNetError, match="cannot list"):
            walk_files(tmp_path / "closed")


@pytest.mark.parametrize("link", [Path.hardlink_to, mock.Mock(side_effect=PermissionError)])
def test_a_name_that_is_taken_meanwhile_is_kept_with_or_without_hard_links(tmp_path, link):
    with mock.patch.object(Path, "hardlink_to", link):
        with atomic_file(tmp_path / "free", overwrite=False) as file:
            file.write(b"ours")
        with pytest.raises(OutputExistsError), atomic_file(tmp_path / "taken", overwrite=False):
            (tmp_path / "taken").write_bytes(b"theirs")
    found = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert found == {"free": b"ours", "taken": b"theirs"}
