import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tdnet_kernels._native import FAULTS, MAX_SYMBOL, DamagedStreamError
from tdnet_kernels.tiles import TileCode
from tests import reference_decoder
from tests.kernels.cuda.coder_cases import (
    FOLDERS,
    assert_same_code,
    card_for,
    case_of,
    check_reading,
    check_writing,
    damaged_cases,
    heads_and_sketches,
    model,
    sound_cases,
    table_of,
)

LIGHT = model("light")
either_parser = pytest.mark.parametrize("on_host", [False, True], ids=["device", "host"])


@pytest.mark.parametrize("name", [*FOLDERS, "odd"])
def test_a_mixed_batch_gets_the_cpus_bytes_and_symbols(gpu, name):
    cases = sound_cases(model(name))
    with card_for(model(name)) as card:
        check_writing(card, cases)
        assert not any(check_reading(card, cases))
        assert not any(check_reading(card, cases, on_host=True))


def test_a_whole_tile_gets_the_cpus_bytes_and_symbols(gpu):
    cases = sound_cases(LIGHT, [(40, 40, 1)])[:1]
    with card_for(LIGHT) as card:
        check_writing(card, cases)
        assert check_reading(card, cases) == [0]


@pytest.mark.parametrize("name", FOLDERS)
def test_the_reference_decoder_reads_what_the_device_writes_and_reads(gpu, name):
    cases = sound_cases(model(name), [(4, 8, 5)])[:3]
    with card_for(model(name)) as card:
        written = [c._replace(stream=s) for c, s in zip(cases, card.write(cases), strict=True)]
        codes, _ = card.parse(written)
    wide = {key: table.astype(np.int64) for key, table in model(name).tables.items()}
    for (sent, log_step, truncation, stream), code in zip(written, codes, strict=True):
        group = [1, *truncation.ranks, truncation.chunks] if truncation else []
        kind = "aligned" if truncation and truncation.aligned else "paper"
        rate = np.clip(log_step, *wide["rate_range"])
        symbols, factors, _ = reference_decoder.read_tile(stream, wide, kind, rate, group, 4, 8)
        assert_same_code(code, sent)
        for found, expected in zip(
            (code.symbols, *code.factors), (symbols, *(factors or ())), strict=True
        ):
            assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ["light", "paper"])
def test_a_damaged_tile_gets_the_cpus_verdict_and_harms_no_other(gpu, name):
    sound = sound_cases(model(name), [(4, 4, 3)])[0]
    cases = [case for damaged in damaged_cases(model(name), 36) for case in (damaged, sound)]
    with card_for(model(name)) as card:
        statuses = check_reading(card, cases, roomy=True)
        assert check_reading(card, cases, on_host=True) == statuses
    assert not any(statuses[1::2])
    assert len(set(statuses)) >= 4


@either_parser
def test_heads_and_sketches_give_the_means_alone(gpu, on_host):
    cases = heads_and_sketches(sound_cases(LIGHT, [(8, 4, 9), (4, 4, 6000)]))
    with card_for(LIGHT) as card:
        statuses = check_reading(card, cases, on_host=on_host)
    assert {FAULTS[status] for status in statuses} >= {"", "a sketch's scale is out of range"}


@either_parser
def test_a_tile_can_stop_after_any_row(gpu, on_host):
    case, rows = sound_cases(LIGHT, [(8, 4, 9)])[0], [0, 1, 7, 8, 40]
    with card_for(LIGHT) as card:
        codes, statuses = card.parse(len(rows) * [case], rows, on_host)
    assert not any(statuses)
    for code, count in zip(codes, rows, strict=True):
        expected = case.code.symbols.copy()
        expected[count:, :, 3:] = 0
        assert_array_equal(code.symbols, expected)


def test_a_stream_that_holds_more_than_its_size_suggests_asks_for_room(gpu):
    ones = np.tile(np.arange(LIGHT.channels.total) < 128, (8, 8, 1))  # the rest are dear
    cheap = case_of(LIGHT, TileCode(ones.astype(np.int16)))
    cases = [cheap, *sound_cases(LIGHT, [(4, 4, 3)])]
    with card_for(LIGHT) as card:
        from tdnet_kernels.cuda.coder import NO_ROOM

        codes, statuses = card.parse(cases)
        assert statuses == [NO_ROOM, 0, 0, 0]
        assert_same_code(codes[1], cases[1].code)
        assert not any(check_reading(card, cases, roomy=True))


def test_the_largest_symbols_survive_and_larger_ones_are_refused(gpu, random):
    symbols = random.choice([-32767, 32767], (4, 8, LIGHT.channels.total)).astype(np.int16)
    symbols[..., :3] = random.choice([-MAX_SYMBOL, MAX_SYMBOL], (4, 8, 3))
    case = case_of(LIGHT, TileCode(symbols))
    with card_for(LIGHT) as card:
        check_writing(card, [case])  # it takes far more bytes than are set aside at first
        assert check_reading(card, [case]) == [0]
        for channel, symbol in ((1, MAX_SYMBOL + 1), (9, -32768)):
            wrong = symbols[:, :4].copy()
            wrong[0, 1, channel] = symbol
            with pytest.raises(DamagedStreamError, match="a symbol in a tile is out of range"):
                card.write([case._replace(code=TileCode(wrong))])


@pytest.mark.parametrize(
    ("field", "value"), [("height", 44), ("width", 6), ("rows", -1), ("chunks", 9), ("ranks", 169)]
)
def test_a_table_that_does_not_fit_the_model_reaches_no_kernel(gpu, field, value):
    case = sound_cases(LIGHT, [(4, 4, 3)])[1]
    table = table_of(LIGHT, [case])
    table[field] = value
    with card_for(LIGHT) as card, pytest.raises(ValueError, match="do not fit the model"):
        card.parser.queue(table, [case.stream])
