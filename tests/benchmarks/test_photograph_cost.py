from PIL import Image

import photograph_cost
from tests.support import drawing, photo


def test_the_checks_are_a_share_of_the_encode_and_exact_layers_are_counted(codec):
    images = [Image.fromarray(picture) for picture in (photo(), drawing())]
    found = photograph_cost.measure(codec, images, photograph_cost.Case(70))
    assert 0 < found["median share"] <= found["largest share"] < 1
    assert found["pictures with an exact layer"] == 1
