"""What each method would cost for one problem of a batch, in nanoseconds.

A *pilot* solves a few problems and counts their iterations and active limits. The formulas turn
those counts into times. They were fitted to measurements over many shapes, and are good to about
a fifth, which is enough to rank the methods.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.contract import codes
from .binding import Binding
from .methods import BOX, DUAL, MIRRORED, PACKED, TABLEAU, Method

#: A pilot solves one problem in this many, and this many at most,
_SHARE, _MOST = 32, 6
#: if the batch takes this many seconds, and n is at most this.
_SECONDS, _MOST_N = 1e-3, 128
#: Gradient projection is out of the running if it needs more iterations than this.
_MOST_PROJECTIONS = 10

#: A method and its origin.
Costs = dict[tuple[Method, int], float]


class _Shape(NamedTuple):
    n: int
    rows: int
    p: int
    count: int
    own_cost: bool  # whether each problem has its own P
    own_rows: bool
    dense: bool  # whether P is more than a diagonal
    entries: int  # that are not zero, in the rows
    general: int  # those of them in rows that are not bounds


class _Counts(NamedTuple):
    """Means over the sample."""

    iterations: float
    active: float  # limits with a multiplier, and variables on their l1 centres
    moving: float  # variables that are on neither a bound nor a centre
    far: bool  # whether some variable is on a bound that it would not start on


def pilot_size(batch: Binding) -> int:
    """It is 0 if the batch is too short to repay solving some problems twice."""
    if batch.job.n > _MOST_N or batch.count * batch.stage(DUAL).seconds < _SECONDS:
        return 0
    return min(batch.count // _SHARE, _MOST)


def costs_by_pilot(batch: Binding, size: int, with_tableau: bool) -> Costs:
    """After the first, a pilot flies only for a method that could still be the cheapest."""
    job, P = batch.job, batch.rows_of("P", batch.sample(1))[0]
    shape, definite, costs = _measure(batch, P), _is_definite(P), {}
    if definite and not job.kinks:
        counts = _fly(batch, PACKED, size, codes.FREE)
        costs[PACKED, codes.FREE] = _from_minimum(shape, counts)
        # Lanes have no presolve, and so need a step for every active limit.
        turns = _turns(max(counts.iterations, counts.active - job.p))
        costs[DUAL, codes.EITHER] = _dual(shape, counts, turns)
        if with_tableau:
            costs[TABLEAU, codes.EITHER] = _tableau(shape, job.m + job.bounds, turns)
        if job.bounds and 8 * job.p <= job.n and 2 * counts.moving < job.n:
            costs |= _costs_at_vertex(batch, shape, size, min(costs.values()), counts.moving)
    else:
        costs |= _costs_at_vertex(batch, shape, size, math.inf, 0.0)
    if definite and job.kinks:
        costs[DUAL, codes.EITHER] = _soft_dual(shape)
    if (not batch.rows or job.fold) and _projection(shape, 1.0) < min(costs.values()):
        counts = _fly(batch, BOX, 8, codes.EITHER, _MOST_PROJECTIONS)
        costs[BOX, codes.EITHER] = _projection(shape, counts.iterations)
    return costs


def _costs_at_vertex(batch: Binding, shape: _Shape, size: int, best: float, moving: float) -> Costs:
    """Each moving variable takes an iteration at least."""
    job, least = batch.job, _Counts(moving, 0.0, moving, False)
    mirrors = batch.rows == job.kinks and not shape.own_cost
    if best < _from_vertex(shape, least) and not (mirrors and _mirrored(shape, least) < best):
        return {}
    counts = _fly(batch, PACKED, size, codes.VERTEX)
    costs = {(PACKED, codes.VERTEX): _from_vertex(shape, counts)}
    if mirrors and not counts.far:
        costs[MIRRORED, codes.EITHER] = _mirrored(shape, counts)
    sweeps, least = shape.n * (0.2 * shape.n + 30), counts._replace(iterations=counts.moving)
    if not job.kinks and 1.2 * (sweeps + _from_vertex(shape, least)) < min(best, *costs.values()):
        counts = _fly(batch, PACKED, size, codes.SWEPT)
        costs[PACKED, codes.SWEPT] = sweeps + _from_vertex(shape, counts)
    return costs


def _measure(batch: Binding, P: np.ndarray) -> _Shape:
    job, one = batch.job, batch.sample(1)
    matrices = [batch.rows_of(name, one)[0] for name, k in (("G", job.m), ("A", job.p)) if k]
    filled = [k for M in matrices for k in (M != 0).sum(1).tolist()]
    own = bool(job.P_stride | job.ridge_stride), bool(job.G_stride | job.A_stride)
    entries = sum(filled), sum(filled) - filled.count(1)
    dense = bool(np.count_nonzero(P) > job.n)
    return _Shape(job.n, job.m + job.p, job.p, batch.count, *own, dense, *entries)


def _is_definite(P: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(P * (1.0 - 1e-10 * np.eye(len(P))))).all())
    except np.linalg.LinAlgError:
        return False


def _fly(batch: Binding, method: Method, size: int, origin: int, most: int = 0) -> _Counts:
    job, stage = batch.job, batch.stage(method)
    batch.run_sample(stage, size, origin=origin, max_iter=most or stage.max_iter)
    job.cost_version += 1  # the factor that it leaves suits this origin alone
    box = batch.flat("z_box")[:size] if job.bounds else np.zeros((1, 1))
    resting = np.abs(box) != batch.rows_of("l1", batch.sample(size)) if job.kinks else box
    held = np.count_nonzero(resting) / size
    rows = np.count_nonzero(batch.flat("z")[:size]) / size if job.m else 0.0
    far = not job.kinks and bool(((box > 0).any(0) & (box < 0).any(0)).any())
    stalled = most and codes.MAX_ITER in batch.flat("status")[:size]
    iterations = math.inf if stalled else batch.flat("iterations")[:size].sum() / size
    return _Counts(iterations, held + rows, job.n - held, far)


def _turns(steps: float) -> float:
    """A block runs until its slowest lane is done."""
    return 1.4 * steps + 2


def _packed_loading(s: _Shape) -> float:
    return 450 + 12 * (s.n + s.rows) + s.n * (0.7 * s.own_cost * s.n + 1.1 * s.own_rows * s.rows)


def _from_minimum(s: _Shape, counts: _Counts) -> float:
    n, own = s.n, s.own_cost or s.own_rows
    steps, members = counts.iterations + own * s.p, min(counts.active, counts.iterations + s.p)
    each = 70 + 0.06 * n * members + 0.55 * (n * s.general) ** 0.5 + 0.045 * own * s.dense * n * n
    factor = s.dense * n * n * (0.032 * s.own_cost * n + 0.055)
    return _packed_loading(s) + factor + steps * each + 0.15 * n * n * (n + s.rows) / s.count


def _from_vertex(s: _Shape, counts: _Counts) -> float:
    each = 85 + 0.13 * s.n * counts.moving + 0.16 * s.general
    return _packed_loading(s) + 0.01 * s.own_cost * s.dense * s.n**3 + counts.iterations * each


def _dual(s: _Shape, counts: _Counts, turns: float) -> float:
    n, loading = s.n, 40 + s.n * (s.own_cost * s.n + s.own_rows * s.rows)
    slow = max(1.0, n * (3 * n + s.rows) / 12_000) ** 0.3  # beyond the cache
    each = 5 + 1.1 * (n + s.rows) + slow * (0.06 * (n + counts.active) ** 2 + 0.025 * s.entries)
    return loading + 0.025 * s.own_cost * slow * n**3 + (turns + s.p) * each


def _soft_dual(s: _Shape) -> float:
    return 0.03 * s.own_cost * s.n**3 + 0.135 * s.n * (5 * s.n**2 + s.entries + 900)


def _tableau(s: _Shape, order: int, turns: float) -> float:
    products = 35 + 0.05 * s.n**2 + 0.25 * (s.entries + s.p * s.n)
    building = 0.5 * s.n * (s.n + order) ** 2 / s.count
    return products + building + order * (9 + 0.5 * turns + 0.028 * turns**2)


def _mirrored(s: _Shape, counts: _Counts) -> float:
    turns = _turns(counts.iterations)
    return s.n * (0.04 * turns**2 + 0.7 * turns + 0.15 * s.n)


def _projection(s: _Shape, iterations: float) -> float:
    turns = 1.5 * iterations - 0.4
    return s.n**2 * (0.45 * s.own_cost + 0.9 * turns + 0.015 * s.n * (turns + s.own_cost))
