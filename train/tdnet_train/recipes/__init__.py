"""How each network is trained: its loss, optimiser, schedule and defaults."""

from tdnet_train.recipes.base import Recipe
from tdnet_train.recipes.compact import CompactRecipe
from tdnet_train.recipes.light import LightRecipe
from tdnet_train.recipes.paper import PaperRecipe
from tdnet_train.recipes.paper_with_rate import PaperWithRateRecipe

__all__ = ["RECIPES", "Recipe", "recipe_for"]

RECIPES: dict[str, Recipe] = {
    "light": LightRecipe(),
    "compact": CompactRecipe(),
    "paper": PaperRecipe(),
}


def recipe_for(arch: str, loss: str | None) -> Recipe:
    if arch == "paper" and loss in PaperWithRateRecipe.losses:
        return PaperWithRateRecipe()
    return RECIPES[arch]
