"""The factor whose rows are dealt out, against a dense inverse."""

import numpy as np
import pytest

from parinv.solvers.factor import SharedSymmetric

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("size", [1, 192, 800])
def test_the_ranks_rows_make_the_inverse(ranks, size):
    half = np.random.default_rng(size).normal(size=(size, size // 2 + 1))
    whole, shared = half @ half.T, SharedSymmetric.zeros(size, ranks)
    for first, band in shared.own.items():
        band += whole[first : first + len(band), first:]
    root = shared.inverse_root(0.5, size + 2)
    assert len(root) <= size / ranks.size + 192 and ranks.sum(len(root)) == size
    expected = np.pad(np.linalg.inv(whole + 0.5 * np.eye(size)), (0, 2))
    np.testing.assert_allclose(ranks.sum(root.T @ root), expected, atol=1e-10)
