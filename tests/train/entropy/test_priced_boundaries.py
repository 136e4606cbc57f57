import numpy as np
from scipy.stats import entropy

from tdnet_kernels.tucker import quantizer
from tdnet_kernels.tucker.lloyd import chunk_boundaries
from tdnet_train.entropy.priced_boundaries import priced_boundaries


def bits_and_error(core, boundaries):
    ranges = quantizer.measured_ranges(core, boundaries)
    symbols = quantizer.quantize(core, ranges, True)
    counts = np.unique(symbols, return_counts=True)[1]
    return entropy(counts, base=2), quantizer.squared_error(core, ranges, True) / core.size


def test_on_unseen_cores_they_take_fewer_bits_than_lloyds_at_no_more_error(random):
    """The tails are heavy, as a core's are. Several steps are tried, to meet Lloyd's error."""
    fitting, unseen = random.standard_t(2.5, (2, 30, 30, 20)).astype(np.float32)
    lloyds_bits, lloyds_error = bits_and_error(unseen, chunk_boundaries(np.abs(fitting), 4))
    points = []
    for step in np.geomspace(0.2, 1.2, 8, dtype=np.float32):
        boundaries = priced_boundaries([np.abs(fitting / step).ravel()], 4)
        points.append(bits_and_error(unseen, [step * boundary for boundary in boundaries]))
    bits, errors = np.array(points).T
    assert errors.min() < lloyds_error < errors.max()
    assert np.interp(lloyds_error, errors, bits) < lloyds_bits


def test_one_chunk_and_flat_pictures_need_no_search():
    assert priced_boundaries([np.ones(5, np.float32)], 1) == ()
    assert priced_boundaries([np.zeros(0, np.float32)], 3) == (2, 6)
