"""`Probe`: a few of a batch's problems, solved to learn how the rest are best solved."""

import ctypes
import math

import numpy as np

from .._kernels.contract import codes
from .._kernels.contract.job import REF_MULTIPLIERS, REF_TABLEAU, Statistics
from .._plan.methods import BOX, DUAL, PACKED, TABLEAU
from .._runtime.inputs import address
from .binding import Binding

#: A probe solves one problem in this many, and this many at most,
_SHARE, _MOST = 32, 3
#: if the batch takes this many seconds, and n is at most this.
_SECONDS, _MOST_N = 1e-3, 128
#: Gradient projection is out of the running if it needs more iterations than this.
_MOST_PROJECTIONS = 10
_Totals = ctypes.c_int64 * len(Statistics._fields)

# Reference active sets: see `dual/references.py`.
_SAMPLE, _MOST_REFERENCES = 64, 32
#: Below these, a batch or a tableau is too small to repay the sample.
_FEWEST_PROBLEMS, _LEAST_ORDER, _LEAST_N = 1000, 12, 5
#: Choosing among the sample takes time, so the iterations must update more entries.
_LEAST_WORK = 2e6
#: All the references must fit in a core's own cache.
_MOST_WORDS = 1 << 16
#: The iterations for each constraint in which the nearest reference differs.
_MISCHOICE = 3.0
#: Taking one up costs this share of its active constraints' iterations, and this many more.
_ACTIVE_SHARE, _TOLL = 0.15, 1.5


class Probe:
    def __init__(self, batch: Binding) -> None:
        """Its `size` is 0 if the batch is too short to repay solving some problems twice."""
        pays = batch.job.n <= _MOST_N and batch.count * batch.stage(DUAL).seconds >= _SECONDS
        self._batch, self.size = batch, min(batch.count // _SHARE, _MOST) * pays

    def statistics(self, origin: int) -> Statistics:
        """The means of what the packed method counts."""
        batch, totals = self._batch, _Totals()
        stage, where = batch.stage(PACKED), ctypes.addressof(totals)
        batch.run_sample(stage, self.size, origin=origin, statistics=where, max_iter=stage.max_iter)
        batch.job.cost_version += 1  # the factor that it leaves suits this origin alone
        return Statistics(*(total / self.size for total in totals))

    def projections(self) -> float:
        """The mean iterations of gradient projection."""
        batch, rows = self._batch, self._batch.outline().bound_rows
        batch.run_sample(batch.stage(BOX), 8, max_iter=_MOST_PROJECTIONS, bound_rows=rows)
        counts = batch.flat("iterations")[:8, 0].tolist()
        return sum(counts) / 8 if max(counts) < _MOST_PROJECTIONS else math.inf

    def left_by_tableau(self) -> float:
        """The share of problems to which the tableau gives no answer."""
        batch, stage = self._batch, self._batch.stage(TABLEAU)
        batch.run_sample(stage, 8, max_iter=stage.max_iter)
        return sum(status != codes.SOLVED for status in batch.flat("status")[:8, 0].tolist()) / 8

    def references(self) -> dict[str, int]:
        """The settings with which the tableau starts from a sample's active sets, if that pays."""
        batch, job, stage = self._batch, self._batch.job, self._batch.stage(TABLEAU)
        order = job.m + job.bounds
        shape = REF_TABLEAU + order + 1, order + 1
        room = min(_MOST_WORDS // (shape[0] * shape[1]), _MOST_REFERENCES)
        if batch.count < _FEWEST_PROBLEMS or order < _LEAST_ORDER or job.n < _LEAST_N or room < 4:
            return {}
        if job.soft_quadratic or batch.changing:  # a reference holds a finished tableau
            return {}
        z = np.zeros((_SAMPLE, order))
        batch.run_sample(stage, _SAMPLE, references=address(z), max_iter=stage.max_iter)
        counts = batch.flat("iterations")[:_SAMPLE, 0].tolist()
        turns = sum(max(counts[k : k + 8]) for k in range(0, _SAMPLE, 8)) / (_SAMPLE / 8)
        if batch.count * order * turns < _LEAST_WORK:
            return {}
        if not len(chosen := _worth_keeping(np.sign(z), sum(counts) / _SAMPLE, room - 1)):
            return {}
        batch.inputs["references"] = table = np.zeros((1 + len(chosen), *shape))
        table[1:, REF_MULTIPLIERS, :order] = z[chosen]
        settings = dict(references=address(table), reference_count=len(table))
        job.cost_version += 1  # so that this call builds them, before any thread reads them
        batch.run_sample(stage, 1, max_iter=0, **settings)
        return settings


def _worth_keeping(sides: np.ndarray, iterations: float, room: int) -> np.ndarray:
    """Distinct active sets, those with the nearest neighbours first. None if they would not pay."""
    sizes = np.abs(sides).sum(1)
    held = np.hstack([sides > 0, sides < 0]).astype(np.float32)
    apart = sizes[:, None] + sizes - 2 * (held @ held.T)
    first = np.flatnonzero((apart.argmin(1) == np.arange(len(sides))) & (sizes > 0))
    chosen = first[np.argsort(-(1 / (1 + apart[first]) ** 2).sum(1), kind="stable")[:room]]
    np.fill_diagonal(apart, np.inf)
    nearest = np.minimum(apart[:, chosen].min(1, initial=np.inf), sizes)
    cost = _MISCHOICE * nearest.mean() + _ACTIVE_SHARE * sizes.mean() + _TOLL
    return chosen if cost < iterations else chosen[:0]
