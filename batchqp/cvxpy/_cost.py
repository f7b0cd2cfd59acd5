"""The cost of a reduced program, as the arguments of `lstsq` or of `solve`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ._affine import Affine, derive
from ._program import Point, Program, entries

#: Below the first cond(C), squaring it is harmless. Above the second, C has no usable inverse.
_HARMLESS, _SINGULAR = 1e3, 1e13


def _is_diagonal(W: Affine) -> bool:
    return bool((W.row == W.column).all())


def _mixes(C: Affine) -> bool:
    """Whether some square holds several variables. If none does, C'WC loses nothing."""
    return bool((entries(C) > 1).any())


class Whiten:
    """Writes a fixed quadratic form of expressions as a plain sum of squares."""

    def apply(self, program: Program) -> Program:
        if _is_diagonal(program.W) or not _mixes(program.C):
            return program
        W, varying = program.W.split()
        labels = connected_components(program.W.pattern())[1]
        coupled = np.flatnonzero(np.bincount(labels) > 1)
        if np.isin(labels[varying.row], coupled).any() or not np.isfinite(W.data).all():
            return program
        root, weights = sp.lil_array(sp.identity(len(labels))), np.zeros(len(labels))
        for own in (np.flatnonzero(labels == label) for label in coupled):
            block = W[own][:, own].toarray()
            scale = np.sqrt(np.where(block.diagonal() > 0, block.diagonal(), 1.0))
            values, vectors = np.linalg.eigh((block + block.T) / 2 / np.outer(scale, scale))
            if values[0] < -1e-8:
                return program
            root[np.ix_(own, own)] = vectors.T * scale
            weights[own] = np.where(values > 1e-15 * len(own) * values[-1], values, 0.0)
        W = program.W * ~np.isin(labels, coupled) + program.symbols.constant(sp.diags(weights))
        return replace(program, C=program.C.mapped(root), d=program.d.mapped(root), W=W)

    def invert(self, point: Point) -> Point:
        return point


def as_fit(program: Program) -> dict[str, Affine] | None:
    """The arguments of `lstsq`, if the cost is such a sum of squares up to a constant."""
    C, d, weights = program.C, program.d, program.W.diagonal()
    if not _is_diagonal(program.W) or not _mixes(C):
        return None
    fixed = not C.symbol.any() and not weights.symbol.any()
    if not program.q.is_zero().all():
        if not fixed or (inverse := _inverse_if_needed(C, weights.numbers())) is None:
            return None
        return dict(C=C, d=d - program.q.mapped(inverse), weights=weights)
    if len(d.factor) and (d.factor < 0).all():  # so that a parameter is passed on as it is
        C, d = -C, -d
    lone = program.lone_squares()
    if fixed or not lone.any():
        return dict(C=C, d=d, weights=weights)
    return dict(C=C[~lone], d=d[~lone], weights=weights[~lone], ridge=program.curvature(lone))


def _inverse_if_needed(C: Affine, weights: np.ndarray) -> np.ndarray | None:
    """A right inverse of C'W, which completes the square, if C is too ill-conditioned to square."""
    root = np.sqrt(weights)
    matrix = root[:, None] * C.split()[0].toarray()
    norms = np.linalg.norm(matrix, axis=0)
    if C.shape[0] < C.shape[1] or not (np.isfinite(norms) & (norms > 0)).all():
        return None
    U, values, V = np.linalg.svd(matrix / norms, full_matrices=False)
    if not _HARMLESS * values[-1] < values[0] < _SINGULAR * values[-1]:
        return None
    return (U / values) @ (V / norms) / np.where(root > 0, root, np.inf)[:, None]


def as_quadratic(program: Program) -> dict[str, Affine]:
    """P, as a vector in C's order, and q."""
    C, W, (k, n) = program.C, program.W, program.C.shape
    diagonal = _is_diagonal(W)

    def normal(C: np.ndarray, W: np.ndarray) -> np.ndarray:
        C = C.reshape(*C.shape[:-1], k, n)
        weighted = W[..., None] * C if diagonal else W.reshape(*W.shape[:-1], k, k) @ C
        P = C.swapaxes(-1, -2) @ weighted
        return P.reshape(*P.shape[:-2], n * n)

    if C.symbol.any() or W.symbol.any() and _mixes(C):
        P = derive(normal, n * n, C.flat(), W.diagonal() if diagonal else W.flat())
    else:
        P = (C.T @ (W @ C)).flat()
    return dict(P=P, q=program.q - C.T @ (W @ program.d))


def value_at(program: Program, x: Affine) -> Affine:
    """The smooth part of the cost, from the residuals: expanded, its terms could cancel."""
    residual = program.C @ x - program.d
    if _is_diagonal(program.W):
        total = derive(_weighted_squares, 1, program.W.diagonal(), residual) * 0.5
    else:
        total = dot(residual, program.W @ residual) * 0.5
    return total + dot(program.q, x)


def dot(a: Affine, b: Affine) -> Affine:
    if not a.symbol.any():
        return a.T @ b
    return derive(lambda a, b: np.einsum("...i,...i", a, b)[..., None], 1, a, b)


def _weighted_squares(weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
    if weights.ndim == 1:
        return np.square(residual) @ weights[:, None]
    return np.einsum("...i,...i,...i", weights, residual, residual)[..., None]
