from unittest import mock

import pytest

import tdnet
from tdnet.support import timing
from tests.support import COMPACT_MODEL, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")


@pytest.mark.parametrize(
    ("target", "launches", "copies", "tile_bytes"),
    [({"quality": 50}, (1, 1), 3, 614_400), ({"group": 3}, (24, 6), 5, 614_400 + 169_344 + 64)],
)
def test_warm_calls_allocate_nothing_and_synchronise_once(
    driver, target, launches, copies, tile_bytes
):
    picture, counters = (
        photo(32, 352),
        ("allocations", "synchronisations", "launches", "copies", "events"),
    )
    with tdnet.Codec(COMPACT_MODEL, backend="tensorrt", threads=1) as codec:
        codec.decode(codec.encode(picture, **target))
        with driver.counting(*counters, "bytes_up", "bytes_down") as encoding:
            data = codec.encode(picture, **target)
        with driver.counting(*counters, "bytes_up", "bytes_down") as decoding:
            codec.decode(data)
    integers = 2 * tile_bytes  # two tiles
    control = 32 * 3
    assert list(encoding.values()) == [
        0,
        1,
        launches[0],
        copies,
        0,
        picture.size + control,
        integers,
    ]
    assert list(decoding.values()) == [
        0,
        1,
        launches[1],
        copies,
        0,
        integers + control,
        picture.size,
    ]


def test_stages_are_timed_with_events_and_marked_for_nsight(driver):
    import nvtx

    with (
        tdnet.Codec(backend="cuda") as codec,
        mock.patch.object(nvtx, "annotate", wraps=nvtx.annotate) as marks,
        driver.counting("events", "synchronisations") as counts,
        timing.recording() as stages,
    ):
        codec.encode(photo())
    on_device = ["upload", "encoder", "tucker", "quantizer", "download"]
    assert [call.args[0] for call in marks.call_args_list] == on_device
    assert counts == {"events": 6, "synchronisations": 1}
    assert all(stages[name] >= 0 for name in on_device)
