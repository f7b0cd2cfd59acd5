"""Soft rows for the methods that have none of their own: slack variables, a chunk at a time."""

import numpy as np

from .._arrays import MAX_VARIABLES, as_float64, broadcast
from .._kernels.contract import codes
from .._kernels.contract.job import CORE_AXES
from .._kernels.contract.tolerances import INFINITE
from .._problem import Problem
from .._result import Result
from .binding import Binding
from .methods import Method
from .plan import Stage, stage_for

_CHUNK_BYTES = 8 << 20
_SCAN = 1 << 18


def slack_stage(batch: Binding, method: Method) -> Stage:
    """The kernel for a problem with a slack on every side of every row, or for any smaller one."""
    problem = batch.problem
    n, m, p = problem._sizes
    most = n + m * ((problem.h is not None) + (problem.h_lower is not None))
    count = min(batch.count, 8)  # too few for a kernel of one size
    return stage_for(method, min(most, MAX_VARIABLES), m + p, False, count)


def solve_with_slacks(batch: Binding, method: Method, retry: int) -> int:
    """Solve the problems that `retry` names into the batch's buffer. Returns status bits."""
    count, (n, m, p) = batch.count, batch.problem._sizes
    stage, seen = slack_stage(batch, method), 0
    batch.load(stage)
    status = batch.view("status").reshape(count)
    step = max(1, _CHUNK_BYTES // (8 * (n + 2 * m) * (n + 3 * m + p + 8)))
    for start in range(0, count, _SCAN):
        wanted = start + np.flatnonzero(retry >> status[start : start + _SCAN].astype(int) & 1)
        for first in range(0, len(wanted), step):
            seen |= _solve_some(batch, stage, retry, wanted[first : first + step])
    return seen


def _solve_some(batch: Binding, largest: Stage, retry: int, which: np.ndarray) -> int:
    job, arrays = batch.job, _take(batch.problem, which)
    rows, signs = _soft_sides(arrays)
    size = job.n + len(rows)
    if size > MAX_VARIABLES:
        return retry
    stage = largest.resized(size, job.m + job.p)
    options = batch.options._replace(progress=False)
    inner = Binding(_with_slacks(arrays, rows, signs), options)
    inner.set_deadline(job.deadline)
    seen = inner.run(stage, max_iter=inner.iteration_limit(stage, 0))
    found = Result(inner.outputs, inner.buffer)
    _blame_weights(arrays, found)
    for name in ("x", "z", "y", "z_box", "objective", "status", "iterations", "_cause"):
        target, value = batch.view(name), getattr(found, name)
        target = target.reshape(batch.count, *target.shape[len(batch.shape) :])
        if name == "iterations":
            value = value + target[which]
        target[which] = value[:, : target.shape[1]] if value.ndim == 2 else value
    return seen


def _take(problem: Problem, which: np.ndarray) -> dict[str, np.ndarray]:
    shape = problem.batch_shape or (1,)
    index = np.unravel_index(which, shape)
    return {
        name: as_float64(broadcast(array, shape + array.shape[-CORE_AXES[name] :])[index])
        for name, array in problem._arrays().items()
    }


def _weights(arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    zero = np.zeros(arrays["G"].shape[:2])
    return arrays.get("soft", zero), arrays.get("soft_quadratic", zero)


def _bad_weights(arrays: dict[str, np.ndarray]) -> np.ndarray:
    linear, quadratic = _weights(arrays)
    return ~((linear >= 0) & (quadratic >= 0))


def _soft_sides(arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the sign of each slack: one for every side that some problem may violate."""
    linear, quadratic = _weights(arrays)
    soft = (linear < INFINITE) & (quadratic < INFINITE)
    limited = (np.abs(arrays.get(name, INFINITE)) < INFINITE for name in ("h", "h_lower"))
    side, rows = np.nonzero([(soft & finite).any(axis=0) for finite in limited])
    return rows, 2.0 * side - 1.0


def _with_slacks(arrays: dict[str, np.ndarray], rows: np.ndarray, signs: np.ndarray) -> Problem:
    (count, m, n), extra = arrays["G"].shape, len(rows)
    linear, quadratic = (weight[:, rows] for weight in _weights(arrays))
    hard = (linear >= INFINITE) | (quadratic >= INFINITE)
    poison = np.where(_bad_weights(arrays).any(axis=1, keepdims=True), np.nan, 0.0)

    def extended(name: str, absent: float, more: np.ndarray) -> np.ndarray:
        return np.concatenate([arrays.get(name, np.full((count, n), absent)), more], axis=-1)

    P = np.pad(arrays["P"], ((0, 0), (0, extra), (0, extra)))
    P[:, range(n, n + extra), range(n, n + extra)] = np.where(hard, 0.0, quadratic)
    columns = (np.arange(m)[:, None] == rows) * signs
    changed = dict(
        P=P,
        q=extended("q", 0.0, np.where(hard, 0.0, linear)) + poison,
        G=extended("G", 0.0, np.where(hard[:, None, :], 0.0, columns)),
        lb=extended("lb", -np.inf, np.zeros((count, extra))),
        ub=extended("ub", np.inf, np.where(hard, 0.0, np.inf)),
    )
    if "A" in arrays:
        changed["A"] = np.pad(arrays["A"], ((0, 0), (0, 0), (0, extra)))
    return Problem(**{k: v for k, v in arrays.items() if not k.startswith("soft")} | changed)


def _blame_weights(arrays: dict[str, np.ndarray], found: Result) -> None:
    """A bad weight reached the kernel as NaN in q."""
    bad = _bad_weights(arrays)
    cause = codes.BAD_WEIGHT + codes.CAUSE_KINDS * (found.y.shape[1] + bad.argmax(axis=1))
    found._cause = np.where(bad.any(axis=1), cause, found._cause)
