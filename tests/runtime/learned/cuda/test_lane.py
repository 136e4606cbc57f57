from unittest import mock

import pytest

import tdnet
from tdnet.support import timing
from tests.support import CHANNELS, COMPACT_MODEL, photo

pytestmark = pytest.mark.filterwarnings("ignore:building the TensorRT")


@pytest.mark.parametrize("target", [{"quality": 50}, {"group": 3}], ids=str)
def test_warm_calls_allocate_nothing_and_never_spin(driver, target):
    picture = photo(32, 352)
    with (
        driver.counting("blocking_streams") as opening,
        tdnet.Codec(COMPACT_MODEL, backend="tensorrt", threads=1) as codec,
    ):
        codec.decode(codec.encode(picture, **target))
        with driver.counting("allocations", "spinning_waits") as warm:
            codec.decode(codec.encode(picture, **target))
    assert opening | warm == {"blocking_streams": 0, "allocations": 0, "spinning_waits": 0}


def test_symbols_cross_the_bus_in_under_a_fifth_of_their_dense_size(driver):
    picture = photo(320, 320)  # one whole tile
    with tdnet.Codec(backend="cuda") as codec:
        with driver.counting("bytes_down") as encoding:
            data = codec.encode(picture)
        with driver.counting("bytes_up") as decoding:
            codec.decode(data)
    assert 5 * max(*encoding.values(), *decoding.values()) < 40 * 40 * CHANNELS * 2


def test_stages_are_timed_with_events_and_marked_for_nsight(driver):
    import nvtx

    with (
        tdnet.Codec(backend="cuda") as codec,
        mock.patch.object(nvtx, "annotate", wraps=nvtx.annotate) as marks,
        timing.recording() as stages,
    ):
        codec.encode(photo())
    on_device = ["upload", "encoder", "tucker", "quantizer", "download"]
    assert [call.args[0] for call in marks.call_args_list] == on_device
    assert all(stages[name] >= 0 for name in on_device)
