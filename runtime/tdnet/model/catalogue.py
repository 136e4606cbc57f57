"""A tune leads to a model when encoding, and a file's model id does when decoding."""

import os

from tdnet.errors import TDNetError
from tdnet.model.folder import Model
from tdnet.model.manifest import MANIFEST

SHIPPED_FOLDER = os.path.join(os.path.dirname(__file__), "shipped")
TUNE_FOLDERS = {"looks": "light", "psnr": "compact"}  # under SHIPPED_FOLDER
TUNES = tuple(TUNE_FOLDERS)
DEFAULT_TUNE = "looks"


class Catalogue:
    """One Codec may use a user's engine folder alone, or all that are shipped.

    Only manifests are read here. A model loads its weights when they are first needed.
    """

    def __init__(self, engine_dir: str | os.PathLike[str] | None = None) -> None:
        self._users_own = engine_dir is not None
        self._shipped: dict[str, Model] = {}
        self.default = self._of_tune(DEFAULT_TUNE) if engine_dir is None else Model(engine_dir)

    def for_encoding(self, tune: str | None, aims_at_psnr: bool = False) -> Model:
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

    def for_decoding(self, model_id: str) -> Model:
        """Every model ever shipped stays in the package, so that its files open."""
        if model_id == self.default.manifest.model_id:
            return self.default
        if not self._users_own:
            for name in sorted(os.listdir(SHIPPED_FOLDER)):
                if not os.path.exists(os.path.join(SHIPPED_FOLDER, name, MANIFEST)):
                    continue
                model = self._in_package(name)
                if model.manifest.model_id == model_id:
                    return model
        raise TDNetError(
            f"the file was made with model {model_id}, not {self.default.manifest.model_id}; "
            "give that model's engine folder (--engine), or upgrade tdnet if it is "
            "a newer release's."
        )

    def _of_tune(self, tune: str) -> Model:
        return self._in_package(TUNE_FOLDERS[tune])

    def _in_package(self, name: str) -> Model:
        if name not in self._shipped:
            model = Model(os.path.join(SHIPPED_FOLDER, name), shipped=True)
            self._shipped.setdefault(name, model)  # a rival thread may win
        return self._shipped[name]
