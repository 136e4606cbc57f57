"""Finding the models that are shipped with the package."""

from pathlib import Path

from tdnet.engine.folder import Model
from tdnet.engine.manifest import MANIFEST

SHIPPED_MODELS = Path(__file__).parent / "shipped"
DEFAULT_MODEL = SHIPPED_MODELS / "compact"


def shipped_model(model_id: str) -> Model | None:
    """The packaged model with this id. Every model ever shipped stays, so that its files open."""
    models = (Model(manifest.parent) for manifest in sorted(SHIPPED_MODELS.glob(f"*/{MANIFEST}")))
    return next((model for model in models if model.manifest.model_id == model_id), None)
