"""Huge numbers beside ordinary ones, in problems that float64 holds exactly.

Each is built in integers from its answer. The judge knows that answer's exact gradient and slacks,
and measures the way from there in absolute terms, so no large sum can excuse anything.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from truth import cost, times, transposed_times

from batchqp import Status

NEAR = 1e-4
NO_BOUND = 10**18


class Case(NamedTuple):
    problem: dict
    x: np.ndarray
    gradient: np.ndarray
    room: np.ndarray  # h - Gx
    feasible: bool


class Draft:
    """A minimiser with its multipliers and slacks. The vectors of the problem follow from those."""

    def __init__(self, rng, count, n):
        self.rng, self.feasible = rng, True
        rank = rng.choice([0, n // 2, n + 2])
        root, self.G = self.whole(3, count, rank, n), self.whole(3, count, n + 3, n)
        self.G[:, :3, 0] = rng.integers(1, 4, (count, 3))  # a big M is never alone in its row
        self.P = root.transpose(0, 2, 1) @ root + (rank > n) * np.eye(n, dtype=np.int64)
        self.x = self.whole(3, count, n)
        tight = rng.random((count, n + 3)) < 0.4
        self.z = tight * abs(self.whole(3, count, n + 3))
        self.room = ~tight * (1 + abs(self.whole(3, count, n + 3)))
        self.z_box = np.zeros_like(self.x)
        self.lb, self.ub = np.full_like(self.x, -NO_BOUND), np.full_like(self.x, NO_BOUND)

    def whole(self, most, *shape):
        return self.rng.integers(-most, most + 1, shape)

    def huge(self, least, most):
        return 10 ** int(self.rng.integers(least, most + 1))

    def add_row(self, row, room, z=0):
        self.G = np.concatenate([self.G, row[:, None]], axis=1)
        self.room = np.column_stack([self.room, np.broadcast_to(room, len(row))])
        self.z = np.column_stack([self.z, np.broadcast_to(z, len(row))])

    def case(self):
        gradient = -transposed_times(self.G, self.z) - self.z_box
        q, h = gradient - times(self.P, self.x), times(self.G, self.x) + self.room
        assert max(abs(v).max(initial=0) for v in (self.P, q, self.G, h)) < 2**53
        problem = {k: v.astype(float) for k, v in dict(P=self.P, q=q, G=self.G, h=h).items()}
        for name, bound in dict(lb=self.lb, ub=self.ub).items():
            problem[name] = np.where(abs(bound) == NO_BOUND, np.sign(bound) * 1e30, bound)
        return Case(problem, self.x, gradient, self.room, self.feasible)


def _stand_in_limits(d):
    """For no limit, as bounds or as rows."""
    far, n = d.huge(9, 15), d.x.shape[1]
    if d.rng.random() < 0.7:
        d.lb, d.ub = np.maximum(d.lb, -far), np.minimum(d.ub, far)
    else:
        for row in np.vstack([np.eye(n, dtype=np.int64), -np.eye(n, dtype=np.int64)]):
            d.add_row(np.broadcast_to(row, d.x.shape), far)


def _forbidden_choices(d):
    rests = (d.rng.random(d.x.shape) < 0.3) & (d.z_box == 0)
    d.lb = np.where(rests, d.x, d.lb)
    d.z_box = d.z_box - rests * d.rng.choice([1, d.huge(6, 15)], d.x.shape)


def _big_m(d):
    """A switch on one of its bounds relaxes the first rows by M."""
    M, on = d.huge(4, 12), d.rng.integers(2, size=len(d.x))
    column = np.where(np.arange(d.G.shape[1]) < 2, -M, 0) * d.rng.choice([-1, 1])
    d.G = np.concatenate([d.G, np.broadcast_to(column[:, None], (*d.G.shape[:2], 1))], axis=2)
    d.P = np.pad(d.P, ((0, 0), (0, 1), (0, 1)))
    d.P[:, -1, -1] = d.P.any()
    for name, entry in dict(x=on, z_box=(2 * on - 1) * M, lb=0 * on, ub=0 * on + 1).items():
        setattr(d, name, np.column_stack([getattr(d, name), entry]))


def _raw_features(d):
    """A Gram matrix of years, prices and counts, neither centred nor scaled."""
    count, n = d.x.shape
    spread, centre = 10 ** d.rng.integers(0, 4, n), d.rng.choice([0, 1, 2000, 50_000], n)
    X = centre + spread * d.whole(5, count, int(d.rng.integers(1, 2 * n + 3)), n)
    d.P = d.P + X.transpose(0, 2, 1) @ X


def _heavy_task(d):
    task = d.whole(2, *d.x.shape)
    d.P = d.P + d.huge(6, 11) * task[:, :, None] * task[:, None]


def _distant_origin(d):
    shift = d.huge(4, 8) * d.whole(2, *d.x.shape)
    d.x = d.x + shift
    d.lb, d.ub = (np.where(abs(v) < 1000, v + shift, v) for v in (d.lb, d.ub))


def _contradiction(d):
    d.add_row(-d.G[:, :3].sum(1), -d.room[:, :3].sum(1) - 1)
    d.feasible = False


def _bounds_alone(d):
    """Bounds take the place of the rows."""
    side = d.whole(1, *d.x.shape) * (d.z_box == 0)
    d.lb, d.ub = np.where(side < 0, d.x, d.lb), np.where(side > 0, d.x, d.ub)
    d.z_box = d.z_box + side * abs(d.whole(3, *side.shape))
    d.G, d.z, d.room = d.G[:, :0], d.z[:, :0], d.room[:, :0]


def _family(name, *changes, chance=1.0):
    def family(rng, count, n):
        draft = Draft(rng, count, n)
        for change in changes:
            if rng.random() < chance:
                change(draft)
        return draft.case()

    family.__name__ = name
    return family


FAMILIES = [
    _family("stand_in_limits", _stand_in_limits),
    _family("forbidden_choices", _forbidden_choices),
    _family("big_m", _big_m),
    _family("raw_features", _raw_features),
    _family("heavy_task", _heavy_task),
    _family("distant_origin", _distant_origin),
    _family("distant_contradiction", _contradiction, _distant_origin, _stand_in_limits),
    _family("mixed_costs", _raw_features, _forbidden_choices, _big_m, _stand_in_limits, chance=0.6),
    _family(
        "mixed_limits", _forbidden_choices, _distant_origin, _big_m, _contradiction, chance=0.6
    ),
    _family("heavy_box", _heavy_task, _bounds_alone),
    _family("raw_box", _raw_features, _forbidden_choices, _bounds_alone),
    _family("mixed_tasks", _heavy_task, _forbidden_choices, _stand_in_limits, chance=0.7),
]


_exact = np.vectorize(Fraction, otypes=[object])


def judge(case, result):
    """Two masks: the problems with a false verdict, and those with none."""
    undecided, problem = result.status > Status.UNBOUNDED, case.problem
    right = result.status == (Status.SOLVED if case.feasible else Status.INFEASIBLE)
    if case.feasible:
        way = result.x.astype(np.longdouble) - case.x
        excess = (way * (case.gradient + times(problem["P"], way) / 2)).sum(-1)
        for i in np.flatnonzero(right & (abs(excess) > NEAR)):  # it may be this sum's round-off
            step = _exact(result.x[i]) - _exact(1.0 * case.x[i])
            slope = _exact(1.0 * case.gradient[i]) + _exact(problem["P"][i]) @ step / 2
            excess[i] = min(abs(step @ slope), 1e300)
        # The last bit of x is excused. Where a huge price is paid, so is any x that is right.
        bits, close = 4e-16 * abs(case.x), abs(way).max(-1) <= 1e-6
        paid = (abs(case.gradient) * bits).sum(-1) * np.where(close, 1e7, 1.0)
        paid += close * 1e-14 * abs(cost(problem, 1.0 * case.x))
        right &= abs(excess) <= NEAR + paid
        over = times(problem["G"], way) - case.room
        right &= (over <= NEAR + times(abs(problem["G"]), bits)).all(-1)
        right &= ((result.x >= problem["lb"]) & (result.x <= problem["ub"])).all(-1)
    return ~right & ~undecided, undecided
