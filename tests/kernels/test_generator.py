import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from fasttrunc._kernels.generator import fill_normal, fill_sobol, sobol_directions

from .. import twins


def normals(count, seed):
    out = np.empty(count, np.float32)
    fill_normal(out, np.uint64(seed))
    return out.astype(np.float64)


@pytest.fixture(scope="module")
def z():
    return normals(1 << 23, 2024)


def test_words_are_splitmix64():
    assert twins.Stream(1234567).words(2).tolist() == [6457827717110365317, 3203168211198807973]


def test_normals_match_the_twin_and_continue_their_stream():
    out, stream = np.empty((2, 10_002), np.float32), twins.Stream(7)
    fill_normal(out[1], np.uint64(fill_normal(out[0], np.uint64(7))))
    error = np.abs(out - [stream.normals(10_002), stream.normals(10_002)])
    assert np.quantile(error, 0.99) < 1e-6 and error.max() < 1e-4


def test_moments(z):
    for power, (mean, variance) in enumerate([(0, 1), (1, 2), (0, 15), (3, 96), (0, 945), (15, 10170)], 1):
        assert abs(np.mean(z**power) - mean) < 4 * np.sqrt(variance / len(z))


@pytest.mark.parametrize("cut", [2, 3, 4, 4.6])
def test_tails(z, cut):
    for count in (np.sum(z > cut), np.sum(z < -cut)):
        assert stats.binomtest(int(count), len(z), stats.norm.sf(cut)).pvalue > 1e-3


def test_goodness_of_fit(z):
    counts = np.bincount((stats.norm.cdf(z) * 2000).astype(int))
    assert 1e-3 < stats.chisquare(counts).pvalue < 1 - 1e-3


def largest_correlation(columns):
    """In standard errors, between the values or the squares of any two different columns."""
    different = 1 - np.tile(np.eye(columns.shape[1]), (2, 2))
    return np.abs(np.corrcoef(np.hstack([columns, columns**2]).T) * different).max() * np.sqrt(len(columns))


def test_lanes_and_the_halves_of_a_pair_are_uncorrelated(z):
    assert largest_correlation(np.hstack([half.reshape(-1, 32)[:50_000] for half in np.split(z, 2)])) < 4.8


@pytest.mark.parametrize("seeds", [range(32), np.random.default_rng(0).integers(0, 2**63, 32)])
def test_streams_are_uncorrelated(seeds):
    assert largest_correlation(np.column_stack([normals(50_000, seed) for seed in seeds])) < 4.8


@pytest.mark.parametrize("d", [1, 3, 8])
def test_sobol_normals_match_scipys_points(d):
    directions, out = sobol_directions(d), np.empty((256, d), np.float32)
    shift = twins.Stream(5).words(len(directions))
    state = shift.copy()
    for first in (0, 128):
        fill_sobol(
            out[first : first + 128], directions, state, first, np.empty(128, np.uint64), np.empty((2, 128), "f")
        )
    points = qmc.Sobol(2 * len(directions), scramble=False).random(256)
    words = ((points[:, ::2] * 2**40).astype(np.uint64) << np.uint64(24)) | (points[:, 1::2] * 2**24).astype(np.uint64)
    np.testing.assert_allclose(out, np.stack(twins.box_muller(words ^ shift), -1).reshape(256, -1)[:, :d], atol=1e-4)
