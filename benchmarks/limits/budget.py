"""Where the cycles go between 12 and 40 variables: python -m benchmarks.limits.budget [NAME ...].

For one problem, each phase's cycles stand beside the multiply-adds that it needs and the bytes that
they read or write. Those two are counted as if no lane were idle.
"""

import argparse
from functools import partial
from typing import NamedTuple

import numpy as np

import batchqp
from batchqp._plan.methods import DUAL, PACKED, TABLEAU

from .. import applications, workloads
from ..timing import figure, interleave, ratio, table
from ..workloads import Arrays, is_shared
from . import roofline, sampling

BATCHES = {
    "dense, 13": partial(workloads.dense, count=8000, n=13, m=21),
    "dense, 27": partial(workloads.dense, count=2000, n=27, m=30),
    "dense, 32": partial(workloads.dense, count=1000, n=32, m=64, p=4),
    "grasp, 18": partial(applications.grasp, count=3000, contacts=6),
    "density, 17": partial(applications.density, count=2000, harmonics=8),
    "whole_body, 30": partial(applications.whole_body, count=1000),
    "novelty, 40": partial(applications.novelty, count=1000),
}
#: The steps that begin each phase. What is in none of them is Python's.
PHASES = dict(
    load=("load_matrices", "load_vectors", "look_ahead", "prepare"),
    factor=("factor_cost", "build", "_classify", "take_up_matrices"),
    iterate=("solve",),
    verify=("_publish", "evaluate", "_accept", "_evaluate", "accept", "_conclude", "set_objective"),
    store=("_finish",),
)
_STEPS = [step for steps in PHASES.values() for step in steps]


class Need(NamedTuple):
    multiply_adds: float
    floats: float


def needs(problem: Arrays, result: batchqp.Result, route: str) -> dict[str, Need]:
    """An active set grows from nothing, so it has half its last size on average."""
    (n, m, p), count, first = workloads.sizes(problem), len(result.x), workloads.take(problem, 0)
    rows = np.vstack([first[name] for name in "GA" if name in first])
    filled = np.count_nonzero(rows, axis=1)
    entries, steps = filled[filled > 1].sum(), result.iterations.mean()
    held = np.count_nonzero(result.z_box) / count
    active, order = np.count_nonzero(result.z) / count + held + p, m + n * ("lb" in problem)
    own_cost, own = not is_shared(problem, "P"), not is_shared(problem)
    factor = Need(own_cost * n**3 / 3, own_cost * n**2)
    step = Need(entries + n**2 + active * n, entries + n**2 / 2 + active * n / 2)
    if route.startswith(TABLEAU.name):
        built = Need((m + p) * n**2 / 2 + order**2 * n / 2, 2 * (m + p) * n + order**2)
        factor, steps = Need(*np.add(factor, own * np.array(built))), 1.5 * steps - active / 2
        step = Need(*[order * (steps / 2 + 1)] * 2)
    elif route.endswith("vertex"):
        factor, step = Need(*np.divide(factor, 2)), Need(2 * n * (n - held), n * (n - held))
    inputs = sum(array.size for array in problem.values()) / count
    verify, store = Need(n**2 + 2 * entries, n**2 + entries), n + order + p + 2
    iterate = Need(*np.multiply(step, steps))
    return dict(
        zip(PHASES, [Need(0, inputs), factor, iterate, verify, Need(0, store)], strict=True)
    )


def row(problem: Arrays, plain_cycles: float, seconds: float) -> list[str]:
    """The marks slow a kernel a little, so they give only the shares of its `plain_cycles`."""
    call = partial(batchqp.solve, **problem, threads=1)
    first, result = batchqp.plan(**problem)._steps[0], call()
    shares, need = sampling.shares(call, _STEPS, seconds), needs(problem, result, str(first))
    width = roofline.WIDTH if first.method.width > 1 else 1
    blocks = result.iterations[: len(result.x) // width * width].reshape(-1, width)
    cells = [first.name, f"{blocks.mean() / blocks.max(1).mean():.0%}"]
    for phase, steps in PHASES.items():
        cycles = plain_cycles * sum(shares[step] for step in steps)
        counts = cycles, need[phase].multiply_adds, 8 * need[phase].floats
        cells.append(" / ".join(figure(count / 1e3, 2) for count in counts))
    return cells


def cycles_of(problem: Arrays) -> float:
    clock, ticks = roofline.clock_probe()
    own, ticking = interleave(partial(batchqp.solve, **problem, threads=1), clock)
    return ratio(own, ticking) * ticks / len(problem["q"])


def hardware() -> str:
    probes = {"multiply-adds": roofline.fma_probe()}
    for where, size in (("L1", 1 << 14), ("L2", 1 << 18), ("memory", 1 << 28)):
        probes[f"bytes from {where}"] = roofline.bandwidth_probe(size)
    (clock, ticks), rates = roofline.clock_probe(), []
    for name, (call, amount) in probes.items():
        own, ticking = interleave(call, clock)
        rate = ratio(ticking, own) * amount / ticks / (2 if name == "multiply-adds" else 1)
        rates.append(f"{figure(rate, 2)} {name}")
    return f"In a cycle: {', '.join(rates)}."


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the beginnings of the batches' names")
    parser.add_argument("--seconds", type=float, default=2.0, help="of sampling, for each batch")
    options = parser.parse_args(arguments)
    names = [name for name in BATCHES if name.startswith(tuple(options.names) or "")]
    problems = {name: BATCHES[name](np.random.default_rng(0)) for name in names}
    cycles = {name: cycles_of(problem) for name, problem in problems.items()}
    with sampling.marked(_STEPS, [method.module for method in (DUAL, TABLEAU, PACKED)]):
        rows = [[name, *row(problems[name], cycles[name], options.seconds)] for name in names]
    print(hardware(), "In thousands, cycles / multiply-adds / bytes:\n")
    print(table(["batch, n", "method", "lanes busy", *PHASES], rows))


if __name__ == "__main__":
    main()
