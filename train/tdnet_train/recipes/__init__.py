"""How each network is trained: its loss, optimiser, schedule and defaults."""

from tdnet_train.recipes.base import Recipe
from tdnet_train.recipes.compact import CompactRecipe
from tdnet_train.recipes.light import LightRecipe
from tdnet_train.recipes.paper import PaperRecipe

__all__ = ["RECIPES", "Recipe"]

RECIPES: dict[str, Recipe] = {
    "light": LightRecipe(),
    "compact": CompactRecipe(),
    "paper": PaperRecipe(),
}
