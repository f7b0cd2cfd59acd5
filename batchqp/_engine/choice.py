"""Which methods solve a batch, and in what order. docs/methods.md states the same rule.

Only sizes and a fixed sample of the problems have a say, never a clock, so results repeat.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.contract import codes
from .binding import Binding
from .methods import (
    BOX,
    DUAL,
    INTERIOR,
    METHODS,
    MIRRORED,
    PACKED,
    PAST_SADDLES,
    PRIMAL,
    TABLEAU,
    Method,
)
from .seeds import plant_seeds

#: From this n, vectors along one problem can beat lanes across problems.
_PACKED_N = 12
#: From this n they usually do, for want of room in the cache.
_LARGE_N = 40
#: A pilot solves one problem in this many, and 8 at most, if the batch takes this many seconds.
_PILOT_SHARE, _PILOT_SIZE, _PILOT_SECONDS, _PILOT_N = 32, 8, 1e-3, 128
#: Gradient projection is out of the running if it needs more iterations than this.
_PILOT_SWEEPS = 8


def choose(batch: Binding, cold: bool) -> tuple[Method, ...]:
    """Each method takes what those before it left undecided.

    A `cold` batch is solved once, from no start, and may take any number of iterations.
    """
    name, job = batch.options.method, batch.job
    tableau = (TABLEAU,) * _suits_tableau(batch)
    if name != "auto":
        longer = dict(dual_active_set=(*tableau, DUAL), gradient_projection=(BOX, PAST_SADDLES))
        return longer.get(name, (METHODS[name],))
    lanes = DUAL if batch.rows else BOX
    usual = BOX if job.fold else (*tableau, lanes)[0]
    # No other method gains on the tableau without bounds to rest on, unless the rows are many.
    settled = usual is TABLEAU and not job.bounds and job.m <= 3 * job.n
    first = usual if settled else _first_without_pilot(batch, cold, usual)
    packs = job.n >= _PACKED_N and not batch.soft_rows and cold
    if packs and not (settled or batch.reused) and (sample := _sample(batch)):
        costs = _costs(batch, sample)
        first, job.origin = min(costs, key=costs.__getitem__)
        job.cost_version += 1  # the pilot's factor may be for the other origin
    if first in (TABLEAU, MIRRORED) and cold and not batch.reused:
        plant_seeds(batch, first)
    job.definite_only = packs and first is DUAL  # the packed method takes a singular P sooner
    second = (PACKED,) if packs and first is not PACKED else ()
    third = (lanes,) if first is not lanes or job.definite_only else ()
    return first, *second, *third, PRIMAL, INTERIOR


def _shares_matrices(batch: Binding) -> bool:
    job = batch.job
    return not job.P_stride | job.G_stride | job.A_stride | job.ridge_stride


def _suits_tableau(batch: Binding) -> bool:
    """Whether the batch repays building one, and its rows are not too long."""
    job, limits = batch.job, batch.job.m + batch.job.bounds
    if batch.soft or not _shares_matrices(batch) or job.n > 256 or limits > min(512, 6 * job.n):
        return False
    # What a caller's `max_iter` is enough for should not change with the size of the batch.
    is_dual = batch.rows > 0 or (job.n > 4 and batch.options.max_iter is None)
    return is_dual and batch.count >= 8 + limits // 4


def _first_without_pilot(batch: Binding, cold: bool, usual: Method) -> Method:
    job = batch.job
    if not cold or batch.soft_rows or usual is TABLEAU and job.n < _LARGE_N:
        return usual
    if job.kinks and batch.rows == job.n > 4 and _shares_matrices(batch) and batch.count >= 8:
        return MIRRORED
    alone = batch.count < 3 or job.kinks
    return PACKED if job.n >= (_PACKED_N if alone else _LARGE_N) else usual


def _sample(batch: Binding) -> int:
    """The pilot's size, or 0 if the batch is too short to repay solving some problems twice."""
    if batch.job.n > _PILOT_N or batch.count * batch.stage(DUAL).seconds < _PILOT_SECONDS:
        return 0
    return min(batch.count // _PILOT_SHARE, _PILOT_SIZE)


class _Pilot(NamedTuple):
    """Means over a sample."""

    iterations: float
    active: float  # limits with a multiplier, and variables on their l1 centres
    moving: float  # variables that are on neither a bound nor a centre
    far: bool  # whether some variable is on a bound that it would not start on


def _fly(batch: Binding, method: Method, size: int, **changed: int) -> _Pilot:
    batch.run_sample(batch.stage(method), size, **changed)

    def found(name: str) -> np.ndarray:
        return batch.flat(name)[:size]

    x = found("x")
    box = found("z_box") if batch.job.bounds else 0.0 * x
    resting = box != 0
    if batch.job.kinks:
        resting = np.abs(box) != batch.rows_of("l1", batch.sample(size))
    rows = np.count_nonzero(found("z")) if batch.job.m else 0
    far = bool(((box > 0).any(0) & (box < 0).any(0)).any()) and not batch.job.kinks
    iterations = (
        math.inf if (found("status") == codes.MAX_ITER).any() else found("iterations").mean()
    )
    held = np.count_nonzero(resting) / size
    return _Pilot(iterations, held + rows / size, batch.job.n - held, far)


def _costs(batch: Binding, sample: int) -> dict[tuple[Method, int], float]:
    """Nanoseconds for one problem, by method and origin, from the sample's iterations."""
    job = batch.job
    n, m, p, own = job.n, job.m, job.p, bool(job.P_stride | job.ridge_stride)
    definite = _is_definite(batch.rows_of("P", batch.sample(1))[0])
    entries = p * n + (np.count_nonzero(batch.rows_of("G", batch.sample(1))) if m else 0)
    vertex = not definite or job.kinks or (job.bounds and 8 * p <= n)
    origin, most = codes.VERTEX if vertex else codes.FREE, batch.stage(PACKED).max_iter
    pilot = _fly(batch, PACKED, sample, origin=origin, max_iter=most)
    steps = 1.1 * pilot.active + 1 if vertex else pilot.iterations
    block = 1.4 * steps + 2  # a block runs until its slowest lane is done
    packed = 30 * (n + m) + own * (n**3 / 70 + 1.2 * n * n)
    costs = {}
    if vertex:
        each = 100 + 3 * n + 0.25 * n * pilot.moving + 0.1 * entries
        costs[PACKED, codes.VERTEX] = packed + pilot.iterations * each
    if not batch.rows - job.kinks and not own and not pilot.far:
        turns = 1.4 * pilot.iterations + 2
        costs[MIRRORED, codes.EITHER] = n * (0.04 * turns**2 + turns + 0.2 * n)
    if job.kinks and definite:
        costs[DUAL, codes.EITHER] = 0.09 * (own * n**3 / 3 + 1.5 * n * (5 * n * n + entries + 900))
    if definite and not job.kinks:
        each = 350 + 0.38 * n * n + 0.04 * entries
        costs[PACKED, codes.FREE] = packed + own * n**3 / 20 + steps * each
        each = (n + pilot.active + p) ** 2 + entries + 12 * (n + m) + 300
        slow = 0.085 * max(1.0, (3 * n * n + entries) / 12_000) ** 0.5  # beyond the cache
        costs[DUAL, codes.EITHER] = slow * (own * n**3 / 3 + (block + p) * each)
        if _suits_tableau(batch):
            limits = m + job.bounds
            costs[TABLEAU, codes.EITHER] = limits * (0.04 * block**2 + block) + 0.2 * n * (n + p)
    if not batch.rows or job.fold:
        costs |= _cost_of_sweeps(batch, own)
    return costs


def _cost_of_sweeps(batch: Binding, own: bool) -> dict[tuple[Method, int], float]:
    n = batch.job.n
    turns = 1.5 * _fly(batch, BOX, _PILOT_SIZE, max_iter=_PILOT_SWEEPS).iterations
    return {(BOX, codes.EITHER): (turns + own) * (0.015 * n**3 + 0.35 * n * n) + n * n}


def _is_definite(P: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(P * (1.0 - 1e-10 * np.eye(len(P))))).all())
    except np.linalg.LinAlgError:
        return False
