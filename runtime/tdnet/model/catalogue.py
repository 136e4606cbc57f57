"""A tune leads to a model when encoding, and a file's model id does when decoding."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from tdnet.errors import TDNetError, reason
from tdnet.model.manifest import MANIFEST
from tdnet.support.attempts import Attempt, attempting

if TYPE_CHECKING:  # it loads NumPy, which the commands' help and `folder_of` do without
    from tdnet.model.folder import Model

SHIPPED_FOLDER = os.path.join(os.path.dirname(__file__), "shipped")
TUNE_FOLDERS = {"looks": "light", "psnr": "compact"}  # under SHIPPED_FOLDER
TUNES = tuple(TUNE_FOLDERS)
DEFAULT_TUNE = "looks"
SEARCH_PATH = "TDNET_MODELS"  # the variable that lists folders that are, or hold, engine folders


class Catalogue:
    """One Codec encodes with a user's engine folder or the shipped ones, and decodes with any.

    Only manifests are read here. A model loads its weights when they are first needed.
    """

    def __init__(self, engine_dir: str | os.PathLike[str] | None = None) -> None:
        self._users_own = engine_dir is not None
        self._shipped: dict[str, Model] = {}
        self.default = self._of_tune(DEFAULT_TUNE) if engine_dir is None else _open(engine_dir)
        self._by_id = {self.default.manifest.model_id: self.default}

    def for_encoding(self, tune: str | None, aims_at_psnr: bool = False) -> "Model":
        """A PSNR target implies that tune, where there is a choice and none is named."""
        if tune is None:
            return self._of_tune("psnr") if aims_at_psnr and not self._users_own else self.default
        if tune not in TUNES:
            raise TDNetError(f"there is no tune {tune!r}; give {' or '.join(TUNES)}.")
        if self._users_own:
            raise TDNetError(
                f"a tune chooses among the shipped models, and {self.default.folder} is an engine "
                "folder with one model; leave out --tune."
            )
        return self._of_tune(tune)

    def for_decoding(self, model_id: str) -> "Model":
        """Every model ever shipped stays in the package, so that its files open."""
        if model := self.find(model_id):
            return model
        own = f"{self.default.folder}, " if self._users_own else ""
        faults = [str(each) for each in self.all() if isinstance(each, TDNetError)]
        raise TDNetError(
            f"the file was made with model {model_id}, which is not in {own}{SEARCH_PATH} "
            f"({os.environ.get(SEARCH_PATH) or 'not set'}) or the package; add its engine folder "
            f"to {SEARCH_PATH} or give it with --engine, or upgrade tdnet if it is a newer "
            "release's." + (f" Passed over: {faults[0]}" if faults else "")
        )

    def find(self, model_id: str) -> "Model | None":
        if model_id not in self._by_id:
            for model in self.all():
                if not isinstance(model, TDNetError) and model.manifest.model_id == model_id:
                    return self._by_id.setdefault(model_id, model)  # a rival thread may win
        return self._by_id.get(model_id)

    def all(self) -> "Iterator[Attempt[Model]]":
        """They come in the order of the search, with a refusal for a folder that is unusable."""
        if self._users_own:
            yield self.default
        yield from map(attempting(_open), _engines_on_the_path())
        yield from map(self._in_package, map(os.path.basename, _engines_in(SHIPPED_FOLDER)))

    def _of_tune(self, tune: str) -> "Model":
        return self._in_package(TUNE_FOLDERS[tune])

    def _in_package(self, name: str) -> "Model":
        if name not in self._shipped:
            model = _open(os.path.join(SHIPPED_FOLDER, name), shipped=True)
            self._shipped.setdefault(name, model)  # a rival thread may win
        return self._shipped[name]


def folder_of(model_id: str) -> str | None:
    """A default Codec would find the model there. Only each manifest's id is read."""
    for folder in (*_engines_on_the_path(), *_engines_in(SHIPPED_FOLDER)):
        if isinstance(folder, str):
            with (
                suppress(OSError, ValueError, LookupError, TypeError),
                open(os.path.join(folder, MANIFEST), "rb") as file,
            ):
                if json.load(file)["model_id"] == model_id:
                    return folder
    return None


def _open(folder: str | os.PathLike[str], shipped: bool = False) -> "Model":
    from tdnet.model.folder import Model

    return Model(folder, shipped)


def _engines_on_the_path() -> Iterator[Attempt[str]]:
    for place in filter(None, os.environ.get(SEARCH_PATH, "").split(os.pathsep)):
        try:
            yield from [place] if _is_engine(place) else _engines_in(place)
        except OSError as error:
            yield TDNetError(f"cannot list {place}: {reason(error)}; check {SEARCH_PATH}.")


def _is_engine(folder: str) -> bool:
    return os.path.exists(os.path.join(folder, MANIFEST))


def _engines_in(parent: str) -> list[str]:
    """A hidden folder may be an export that is not finished."""
    names = sorted(name for name in os.listdir(parent) if not name.startswith("."))
    return list(filter(_is_engine, (os.path.join(parent, name) for name in names)))
