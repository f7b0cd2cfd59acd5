"""batchqp beside the fastest peer for each kind of job, on one core: python -m benchmarks.overview.

It prints a table, and draws it into the path that is given. It exits 1 if the answers differ.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import batchqp

from . import compare, peers, structured, workloads
from .timing import figure, ratio, seconds, table
from .tracked import mpc
from .tracked.cvxpy import MODELS
from .versus import loop, one_by_one

_COUNT, _FEW, _ROUNDS = 1024, 32, 5

#: The seconds that a peer takes for a problem, and its answers to the first few.
Run = Callable[[], tuple[float, np.ndarray]]


class Row(NamedTuple):
    job: str
    peer: str
    microseconds: float
    speedup: float


def race(job: str, ours: Callable[[], np.ndarray], others: dict[str, Run]) -> Row:
    """Against whichever is fastest. `ours` returns an answer for each problem."""
    found, rows = ours(), []
    for name, run in others.items():
        if not np.allclose(theirs := run()[1], found[: len(theirs)], 1e-3, 1e-3):
            sys.exit(f"{name} differs on {job}")
        own, clock = np.transpose([(seconds(ours) / len(found), run()[0]) for _ in range(_ROUNDS)])
        rows.append(Row(job, name, 1e6 * np.median(own), ratio(clock, own)))
    return min(rows, key=lambda row: row.speedup)


def dense(job: str, name: str) -> Row:
    match = compare.play(workloads.make(name), peers.PEERS[0], _ROUNDS)
    if not match.agrees:
        sys.exit(f"DAQP differs on {job}")
    return Row(job, "DAQP", 1e6 * np.median(match.ours), match.speedup)


def with_structure(job: str, name: str, *solvers: str) -> Row:
    arguments = structured.make(name, _COUNT)
    few = [batchqp.Problem(**arguments)[i] for i in range(_FEW)]
    others = {solver: partial(one_by_one.run, solver, few) for solver in solvers}
    return race(job, lambda: batchqp.solve(**arguments, threads=1).objective, others)


def long_horizon(job: str, horizon: int) -> Row:
    fleet = mpc.Horizon()
    fleet.setup(horizon)
    plants = list(zip(fleet.A, fleet.B, fleet.x, strict=True))[:_FEW]

    def cold() -> np.ndarray:
        fleet.mpc.reset()
        return fleet.mpc(fleet.x).u

    return race(job, cold, {"PIQP": partial(one_by_one.run_in_stages, plants)})


def modelled(name: str) -> tuple[Any, list[Any], list[np.ndarray]]:
    import cvxpy as cp

    problem, values = MODELS[name](cp, np.random.default_rng(0))
    return problem, list(values), [array[:_COUNT] for array in values.values()]


def cvxpy_model(job: str) -> Row:
    problem, parameters, arrays = modelled("tracking")
    model, values = batchqp.cvxpy.Model(problem), dict(zip(parameters, arrays, strict=True))

    def each() -> Iterator[float]:
        for i in range(_FEW):
            for parameter, array in values.items():
                parameter.value = array[i]
            yield problem.solve(solver="CLARABEL")

    others = {"CVXPY loop": _by_the_wall(lambda: np.array(list(each())))}
    return race(job, lambda: model.solve(values, threads=1).objective, others)


def cvxpy_layer(job: str) -> Row:
    import torch
    from cvxpylayers.torch import CvxpyLayer

    problem, parameters, arrays = modelled("fit")

    def both_passes(layer: Any, count: int) -> np.ndarray:
        tensors = [torch.tensor(array[:count], requires_grad=True) for array in arrays]
        (x,) = layer(*tensors)
        x.square().sum().backward()
        return x.detach().numpy()

    arguments = problem, parameters, problem.variables()
    ours = batchqp.torch.CvxpyLayer(*arguments, solver_args=dict(threads=1))
    theirs = CvxpyLayer(*arguments, solver_args=dict(eps=1e-6))
    others = {"cvxpylayers": _by_the_wall(partial(both_passes, theirs, _FEW))}
    return race(job, partial(both_passes, ours, _COUNT), others)


def _by_the_wall(call: Callable[[], np.ndarray]) -> Run:
    answers = call()
    return lambda: (seconds(call) / len(answers), answers)


def measure() -> Iterator[Row]:
    yield dense("bounds, 4 variables", "box4")
    yield dense("safety filter, 3 variables", "filter3")
    yield dense("dense, 8 variables", "dense8")
    yield dense("dense, 32 variables", "dense32")
    yield dense("portfolio, 50 assets", "portfolio")
    yield dense("LP, 8 variables", "lp8")
    yield dense("transport, 49 variables", "transport")
    yield with_structure("friction cones", "contacts", "Clarabel", "QOCO")
    yield with_structure("sparse, 576 variables", "battery", "PIQP", "Clarabel")
    yield with_structure("12 binaries", "few_assets", "DAQP")
    yield long_horizon("MPC over 200 steps, cold", 200)
    ours, _, clock = np.median(loop.steer((1024,), 100), axis=1)
    yield Row("warm step, 1,024 plants", "DAQP", ours, clock / ours)
    ours, theirs, clock = np.median(loop.steer((), 1000), axis=1)
    yield Row("warm step, one plant", "DAQP from Python", ours, theirs / ours)
    yield Row("warm step, one plant", "DAQP", ours, clock / ours)
    yield cvxpy_model("a CVXPY model")
    yield cvxpy_layer("a layer, both passes")


def draw(rows: list[Row], path: str) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7.5, 0.8 + 0.24 * len(rows)), layout="constrained")
    axes, speedups = picture.subplots(), np.array([row.speedup for row in rows])
    labels = [f"{row.job} ({row.peer})" for row in rows]
    bars = axes.barh(labels, speedups - 1, left=1, color=np.where(speedups < 1, "C3", "C0"))
    axes.bar_label(bars, [figure(speedup, 2) for speedup in speedups], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(speedups.min() / 3, speedups.max() * 3), ymargin=0.01)
    axes.set(xlabel="the peer's time over batchqp's, on one core")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    picture.savefig(path, dpi=100)


def main(path: str = "overview.png") -> None:
    peers.keep_to_one_core()
    warnings.simplefilter("ignore", UserWarning)  # the peers' advice
    rows = list(measure())
    print(table(["job", "peer", "batchqp, µs", "ratio"], rows))
    draw(rows, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
