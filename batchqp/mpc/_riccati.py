"""Riccati equations for stacks of plants. A bad plant gets NaN, and nothing raises."""

from typing import Any

import numpy as np

_DOUBLINGS = 60
#: Any gain gives the same QP in other variables, so a singular stage may be regularised freely.
_RIDGE = 1e-10


def transposed(M: np.ndarray) -> np.ndarray:
    return M.swapaxes(-1, -2)


def joined(blocks: list[np.ndarray], axis: int, own_axes: int = 2) -> np.ndarray:
    """Concatenate along one of the last `own_axes`, and broadcast the axes before those."""
    lead = np.broadcast_shapes(*(block.shape[:-own_axes] for block in blocks))
    return np.concatenate([np.broadcast_to(b, lead + b.shape[-own_axes:]) for b in blocks], axis)


def _divide(M: np.ndarray, right: np.ndarray) -> np.ndarray:
    """M^-1 right. LAPACK would refuse the whole stack for one singular matrix."""
    usable = np.isfinite(np.linalg.slogdet(M)[1])[..., None, None]
    M = np.where(usable, M, np.eye(M.shape[-1]))
    lead = np.broadcast_shapes(M.shape[:-2], right.shape[:-2])
    right = np.broadcast_to(right, lead + right.shape[-2:])
    return np.where(usable, np.linalg.solve(M, right), np.nan)


def gains(model: Any, held: np.ndarray | None = None) -> list[np.ndarray]:
    """A `Model`'s optimal feedback at each step, from the state and last input to the input.

    Inputs marked in `held`, of shape (..., horizon, inputs), get no feedback.
    """
    nx, nu = model.sizes["x"], model.sizes["u"]
    state, previous, chosen = np.split(np.eye(nx + 2 * nu), [nx, nx + nu])
    known, change = slice(0, nx + nu), chosen - previous
    arrays = [model.steps(name) for name in ("A", "B", "R", "R_rate")] + [model.state_weights()]
    to_go, found = np.zeros((nx + nu, nx + nu)), []
    for k in reversed(range(model.horizon)):
        A, B, R, R_rate, Q = (array[..., k, :, :] for array in arrays)
        advance = joined([A @ state + B @ chosen, chosen], -2)
        to_go = to_go + state[:, known].T @ Q @ state[:, known]
        cost = transposed(advance) @ to_go @ advance
        cost = cost + chosen.T @ R @ chosen + change.T @ R_rate @ change
        free = np.ones((nu, 1)) if held is None else 1.0 - held[..., k, :, None]
        curvature = free * cost[..., -nu:, -nu:] * transposed(free)
        curvature += np.eye(nu) * (_RIDGE * abs(curvature) + (curvature == 0))
        found.append(-_divide(curvature, free * cost[..., -nu:, known]))
        closed = joined([np.eye(nx + nu), found[-1]], -2)
        to_go = transposed(closed) @ cost @ closed
    return found[::-1]


def steady_cost(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The infinite-horizon cost matrix, by doubling the horizon. NaN where there is none."""
    reach, cost = B @ _divide(R, transposed(B)), Q
    answer = np.full(np.broadcast_shapes(A.shape, reach.shape, Q.shape), np.nan)
    for _ in range(_DOUBLINGS):
        coupling = np.eye(A.shape[-1]) + reach @ cost
        closed = _divide(coupling, A)
        more = transposed(A) @ cost @ closed
        reach = reach + A @ _divide(coupling, reach) @ transposed(A)
        A, cost = A @ closed, cost + (more + transposed(more)) / 2
        size = abs(cost).max((-1, -2), keepdims=True)
        settled = (abs(more) <= 1e-16 * size).all((-1, -2), keepdims=True) & (size < np.inf)
        answer = np.where(settled & np.isnan(answer), cost, answer)
        if not (np.isnan(answer) & (size < np.inf)).any():
            break
    return answer
