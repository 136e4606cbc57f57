"""The folder is looked at before every call that changes it, which is what a kill there leaves."""

import itertools
import os
import shutil
import stat
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import pytest

import tdnet
from tdnet_export.install import install

OLD = {name: b"old " + name.encode() for name in ("manifest.json", "tables.npz", "preview.onnx")}
NEW = {name: b"new " + name.encode() for name in ("manifest.json", "tables.npz", "encoder.onnx")}
OTHERS = {"notes.txt": b"mine", "tensorrt/a.engine": b"cache"}
CHANGES = ("mkdir", "rmdir", "rename", "replace", "link", "symlink", "unlink", "fsync")


@pytest.fixture
def folder(tmp_path):
    for name, content in (OLD | OTHERS).items():
        (tmp_path / "engine" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "engine" / name).write_bytes(content)
    return tmp_path / "engine"


def contents(folder):
    paths = {name: folder / name for name in OLD | NEW | OTHERS}
    return {name: path.read_bytes() for name, path in paths.items() if path.exists()}


def is_tidy(folder):
    return not any(path.is_symlink() or path.name.startswith(".") for path in folder.iterdir())


@contextmanager
def before_each_change(action):
    acting = []

    def watched(real):
        def call(*arguments, **options):
            if not acting:
                acting.append(True)
                try:
                    action()
                finally:
                    acting.clear()
            return real(*arguments, **options)

        return call

    with ExitStack() as patches:
        for name in CHANGES:
            patches.enter_context(mock.patch.object(os, name, watched(getattr(os, name))))
        yield


@pytest.mark.parametrize("given", ["engine", ".", "link"])
def test_a_kill_leaves_the_old_model_or_the_new_and_the_next_export_tidies(
    folder, tmp_path, monkeypatch, given
):
    (tmp_path / "link").symlink_to("engine")
    monkeypatch.chdir(folder if given == "." else tmp_path)
    killed = []

    def copy_as_it_stands():
        killed.append(shutil.copytree(folder, tmp_path / str(len(killed)), symlinks=True))

    with before_each_change(copy_as_it_stands):
        install(NEW, Path(given))
    states = [state for state, _ in itertools.groupby(map(contents, killed))]
    assert states == [OLD | OTHERS, NEW | OTHERS]
    assert (contents(Path(given)), is_tidy(folder)) == (NEW | OTHERS, True)
    assert (tmp_path / "link").is_symlink()
    for left in killed if given == "engine" else ():
        install(OLD, left)
        assert (contents(left), is_tidy(left)) == (OLD | OTHERS, True)


@pytest.mark.parametrize("fault", [OSError(28, "No space"), KeyboardInterrupt()], ids=repr)
def test_a_failure_at_any_point_leaves_one_whole_model(folder, tmp_path, fault):
    for point in itertools.count():
        copy, calls = shutil.copytree(folder, tmp_path / str(point)), itertools.count()

        def fail(point=point, calls=calls):
            if next(calls) == point:
                raise fault

        with before_each_change(fail), suppress(tdnet.TDNetError, KeyboardInterrupt):
            install(NEW, copy)
        assert contents(copy) in (OLD | OTHERS, NEW | OTHERS)
        if next(calls) <= point:
            break
    assert point > 20


def test_a_new_folder_appears_whole_even_behind_a_link(tmp_path):
    link, seen = tmp_path / "link", []
    link.symlink_to("deep/engine")
    with before_each_change(lambda: seen.append(contents(link))):
        install(NEW, link)
    assert (contents(link), link.is_symlink()) == (NEW, True)
    assert all(state in ({}, NEW) for state in seen)


def test_where_links_cannot_be_made_a_mix_has_no_manifest(folder):
    seen = []
    with (
        mock.patch("os.symlink", side_effect=PermissionError),
        before_each_change(lambda: seen.append(contents(folder))),
    ):
        install(NEW, folder)
    assert (contents(folder), is_tidy(folder)) == (NEW | OTHERS, True)
    assert all(state in (OLD | OTHERS, NEW | OTHERS) for state in seen if "manifest.json" in state)


def test_a_private_model_stays_private(folder, tmp_path):
    for name in OLD:
        (folder / name).chmod(0o600)
    install(NEW, folder)
    install(NEW, tmp_path / "fresh", checkpoint=folder / "tables.npz")
    written = [place / name for place in (folder, tmp_path / "fresh") for name in NEW]
    assert {stat.S_IMODE(path.stat().st_mode) for path in written} == {0o600}
