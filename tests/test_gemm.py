"""The products of gathered rows against NumPy's."""

import numpy as np
import pytest

from parinv import gemm
from parinv.compiled import PLAIN_VARIABLE
from parinv.gemm import Matrix, add_mixes, add_product, overlaps, times

SHAPES = [(1, 1, 1), (7, 5, 3), (6, 67, 33), (50, 130, 705), (13, 1400, 17), (3, 0, 4)]
KINDS = [("f4", "f4", "f4"), ("f8", "f4", "f8"), ("f8", "f8", "f4"), ("f8", "f8", "f8")]


def scattered(generator, matrix, turned):
    """Return the same matrix in rows, or columns, that lie anywhere in an array of NaN."""
    lines = matrix.T if turned else matrix
    places = generator.permutation(len(lines) + 3)[: len(lines)]
    room = np.full((len(lines) + 3, lines.shape[1] + 2), np.nan, matrix.dtype)
    room[places, 1:-1] = lines
    picked = Matrix.of(room[:, 1:-1])[places]
    return (picked.T if turned else picked), room, places


@pytest.mark.parametrize(
    ("kinds", "plain"),
    [*((kinds, "") for kinds in KINDS), pytest.param(KINDS[1], "1", marks=pytest.mark.slow)],
)
def test_a_product_reads_and_writes_only_its_rows(kinds, plain, monkeypatch):
    monkeypatch.setenv(PLAIN_VARIABLE, plain)
    generator = np.random.default_rng(0)
    for count, depth, width in SHAPES:
        shapes = (count, width), (count, depth), (depth, width)
        start, left, right = (
            generator.normal(size=shape).astype(kind)
            for shape, kind in zip(shapes, kinds, strict=True)
        )
        expected = start + left.astype(float) @ right
        for turned in np.ndindex(2, 2):
            result, room, places = scattered(generator, start, False)
            a, b = (
                scattered(generator, *pair)[0] for pair in zip((left, right), turned, strict=True)
            )
            add_product(result, a, b, later=Matrix.of(right))
            rounding = 8 * np.finfo(kinds[0]).eps * (1 + depth)
            np.testing.assert_allclose(room[places, 1:-1], expected, rtol=0, atol=rounding)
            assert np.isfinite(room).sum() == expected.size


def test_factors_that_do_not_fit_are_not_read():
    with pytest.raises(AssertionError):
        times(np.ones((2, 9))[:, :3], np.ones((4, 5)))


@pytest.mark.parametrize("count", [1, 13, 50])
def test_blocks_of_vectors_match_blas(count, monkeypatch):
    monkeypatch.setattr(gemm, "_CACHED_BYTES", 0)
    monkeypatch.setattr(gemm, "_ROWS_AT_ONCE", 10)
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(67, 700)).astype(np.float32)
    short, long = (generator.normal(size=(2, count, size)) for size in matrix.shape)
    np.testing.assert_allclose(times(short, matrix), short @ matrix, atol=1e-12)
    np.testing.assert_allclose(times(long, matrix.T), long @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(overlaps(*long), long[0] @ long[1].T, atol=1e-11)
    result, rows = np.ones((2 * count, 700)), np.arange(0, 2 * count, 2)
    add_mixes(result, short[0], matrix.astype(float), rows)
    np.testing.assert_allclose(result[rows], 1 + short[0] @ matrix, atol=1e-12)
    assert (result[1::2] == 1).all()
