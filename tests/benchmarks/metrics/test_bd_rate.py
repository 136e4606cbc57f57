import pytest

from tdnet_bench.metrics.bd_rate import bd_rate


def test_bd_rate_of_a_scaled_curve_and_its_overlap():
    def curve(decibels, scale):
        return [{"bpp": scale * 2 ** (value / 4), "psnr": value} for value in decibels]

    found = bd_rate(curve([28, 31, 34, 38], 1), curve([30, 35, 40], 0.9), "psnr")
    assert (found["percent"], found["overlap"]) == pytest.approx((-10, 8 / 12))
    assert bd_rate(curve([28, 30], 1), curve([31, 35], 1), "psnr") is None


def test_a_smaller_butteraugli_is_better():
    def curve(distances, product):
        return [{"bpp": product / value, "butteraugli": value} for value in distances]

    found = bd_rate(curve([4, 2, 1], 1), curve([3, 1.5, 0.5], 0.8), "butteraugli")
    assert found["percent"] == pytest.approx(-20)
