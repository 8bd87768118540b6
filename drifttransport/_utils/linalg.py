"""Linear algebra on tall matrices, in blocks that stay in cache."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import strmm

from .typing import Array, IntArray, Mask

BLOCK = 8192
TALL = 4 * BLOCK  # rows, from which it pays to learn from a few of them first
WIDE = 16
_SLIGHT_LEVERAGE = 0.05


def blocks(n: int) -> Iterator[slice]:
    return (slice(start, start + BLOCK) for start in range(0, n, BLOCK))


def take_rows(matrix: Array, rows: IntArray) -> Array:
    """Select rows, keeping the column-major layout that makes tall products fast."""
    if matrix.flags.c_contiguous:
        out = np.empty((len(rows), matrix.shape[1]), order="F")
        for block in blocks(len(rows)):
            out[block] = matrix.take(rows[block], axis=0)
        return out
    return matrix.T.take(rows, axis=1).T


def take_rows_by_role(matrices: Mapping[str, Array], rows: IntArray) -> dict[str, Array]:
    """`take_rows` of each matrix; roles that shared a matrix share its rows."""
    distinct = {id(matrix): matrix for matrix in matrices.values()}
    taken = {key: take_rows(matrix, rows) for key, matrix in distinct.items()}
    return {role: taken[id(matrix)] for role, matrix in matrices.items()}


def select_rows(mask: Mask, *arrays: NDArray[Any]) -> list[Array]:
    """Select rows by a mask, without copies when they are adjacent."""
    first = int(mask.argmax())
    count = np.count_nonzero(mask)
    if mask[first : first + count].all():
        return [array[first : first + count] for array in arrays]
    rows = mask.nonzero()[0]
    return [array[rows] if array.ndim == 1 else take_rows(array, rows) for array in arrays]


def block_gram(matrix: Array, weights: Array) -> Array:
    """X'WX at once. As a product with its own transpose, a wide one takes half the work."""
    if matrix.shape[1] < WIDE or not len(weights) or weights.min() < 0:
        return (matrix.T * weights) @ matrix
    scaled = matrix.T * np.sqrt(weights)
    return scaled @ scaled.T


def gram(matrix: Array, weights: Array, other: Array | None = None) -> Array:
    """X'WX, or X'W times another matrix."""
    total = np.zeros((matrix.shape[1], (matrix if other is None else other).shape[1]))
    for block in blocks(len(matrix)):
        if other is None:
            total += block_gram(matrix[block], weights[block])
        else:
            total += (matrix[block].T * weights[block]) @ other[block]
    return total


def _squared_norms(matrix: Array, root: Array) -> Array:
    norms = np.empty(len(matrix))
    for block in blocks(len(matrix)):
        turned = root.T @ matrix[block].T
        norms[block] = np.einsum("ij,ij->j", turned, turned)
    return norms


def leverages(matrix: Array, weights: Array, root: Array) -> Array:
    """The diagonal of WXRR'X', where R is the ``root`` of the inverse of X'WX.

    In a large matrix the slight ones are found in single precision, and from a triangular root.
    Their rounding then moves a standard error in about its eighth digit.
    """
    if len(matrix) < TALL or root.shape[1] < max(len(root), WIDE):
        return weights * _squared_norms(matrix, root)
    factor = np.asarray(np.linalg.qr(root.T, mode="r"), np.float32, order="F")
    found = np.empty(len(matrix))
    for block in blocks(len(matrix)):
        rounded = matrix[block].astype(np.float32, order="F")
        turned = strmm(1.0, factor, rounded, side=1, trans_a=1, overwrite_b=True)
        found[block] = np.einsum("ij,ij->i", turned, turned)
    found *= weights
    large = np.flatnonzero(found > _SLIGHT_LEVERAGE)
    found[large] = weights[large] * _squared_norms(matrix[large], root)
    return found


def column_sizes(matrix: Array) -> Array:
    """The root of a Gram matrix's diagonal; one for an empty column."""
    return np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))


def triangular_factor(matrix: Array) -> Array:
    """R of the QR decomposition."""
    factor = matrix[:0]
    for block in blocks(len(matrix)):
        factor = np.asarray(np.linalg.qr(np.vstack([factor, matrix[block]]), mode="r"))
    return factor


def independent_columns(factor: Array, tolerance: Array | float) -> IntArray:
    """Keep, left to right as R's ``lm`` does, each column the earlier ones do not span.

    A column is spanned if its residual's norm is at most its ``tolerance``.
    """
    width = factor.shape[1]
    limits = np.broadcast_to(tolerance, width)
    span = np.empty((min(factor.shape), len(factor)))
    kept: list[int] = []
    for j in range(width):
        residual = factor[:, j]
        found = span[: len(kept)]
        for _ in range(2):  # the second pass restores orthogonality
            residual = residual - (found @ residual) @ found
        norm = np.linalg.norm(residual)
        if norm > limits[j] and len(kept) < len(span):
            span[len(kept)] = residual / norm
            kept.append(j)
    return np.array(kept, dtype=int)


def quantile_position(mass: Array, level: Array | float) -> IntArray:
    """Where cumulative weights first reach a share of their total, rounding apart."""
    return np.asarray(np.searchsorted(mass, np.asarray(level) * mass[-1] * (1 - 1e-12)))


def in_order(values: Array, weights: Array) -> tuple[Array, Array]:
    """The values from least to largest, and their weights."""
    if (weights == weights[:1]).all():  # sorting is several times quicker than ranking
        return np.sort(values), weights
    order = np.argsort(values)
    return values[order], weights[order]


def weighted_quantile(values: Array, weights: Array, level: Array | float) -> Array:
    """Invert the weighted distribution function, so integer weights act as repeats."""
    values, weights = in_order(values, weights)
    return values[quantile_position(np.cumsum(weights), level)]


def effective_size(weights: Array) -> float:
    """Kish's (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def inverse_root(matrix: Array, floor: float | np.floating) -> Array:
    """R with RR' the inverse of a Gram matrix, in the directions where it exceeds ``floor``."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > floor
    return vectors[:, kept] / np.sqrt(values[kept])


def pseudo_inverse(matrix: Array) -> Array:
    """A pseudo-inverse of a Gram matrix that does not depend on the columns' units."""
    if not matrix.size:
        return matrix
    sizes = column_sizes(matrix)
    scale = np.outer(sizes, sizes)
    return np.linalg.pinv(matrix / scale, 1e-12, hermitian=True) / scale


def standardised(features: Array) -> Array:
    """A design whose columns after the intercept have mean zero and SD one."""
    scaled = features - features.mean(axis=0)
    spread = scaled.std(axis=0)
    scaled /= np.where(np.ptp(scaled, axis=0) > 0, spread, np.inf)
    scaled[:, 0] = 1
    return scaled


def totals(values: Array, groups: IntArray | None, count: int = 0) -> Array:
    """Sum a vector, or a matrix's rows, within groups; None leaves each row alone."""
    if groups is None:
        return values
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(float, copy=False)
    sums = np.empty((max(count, groups.max() + 1), values.shape[1]))
    for j in range(values.shape[1]):
        sums[:, j] = np.bincount(groups, values[:, j], count)
    return sums


@lru_cache(maxsize=1)
def _signed_buckets(length: int, buckets: int, seed: int) -> IntArray:
    return np.random.default_rng(seed).integers(2 * buckets, size=length)


def sketch(values: Array, buckets: int, seed: int = 0) -> Array:
    """Sum a long vector under fixed random signs into a short one.

    Inner products are kept, but for a relative noise of about √(2 / buckets).
    """
    if len(values) <= buckets:
        return values
    sums = totals(values, _signed_buckets(len(values), buckets, seed), 2 * buckets)
    return sums[:buckets] - sums[buckets:]
