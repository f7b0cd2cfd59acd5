"""The weights of `batchqp._plan.costs`, from timing every route: python -m benchmarks.fit_costs.

It prints weights to paste there, and how much slower than the best route they and today's choose.
"""

import argparse
import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from batchqp import Problem, nnls
from batchqp._batch.batch import Batch
from batchqp._batch.presolve import presolve
from batchqp._batch.probe import Probe
from batchqp._kernels.contract import codes
from batchqp._plan import choice, costs
from batchqp._plan.methods import BOX, OWN_MATRICES, PACKED, TABLEAU
from batchqp._plan.options import check_options
from batchqp._plan.plan import Plan

from . import applications, workloads
from .timing import interleave, table

_OPTIONS = check_options(threads=1)
_SIZES, _PULLS = (12, 17, 24, 34, 48, 80), (0.5, 1.0, 3.0)
#: A route that is this many times slower than the best need not be predicted well.
_RELEVANT = 3.0


class Timing(NamedTuple):
    work: dict[str, float]
    nanoseconds: float


def families(rng: np.random.Generator) -> Iterator[tuple[str, workloads.Arrays]]:
    """Each with its own matrices, and with the first problem's for all and for a few."""
    for n in _SIZES:
        count = 40_000 // n**2 * 8 + 200
        made = {f"box, pull {k}": workloads.box(rng, count, n, k) for k in _PULLS}
        for rows, pull in itertools.product((n // 2, 3 * n // 2, 3 * n), _PULLS):
            problem = workloads.dense(rng, count, n, rows, p=n // 10)
            made[f"{rows} rows, pull {pull}"] = problem | dict(q=pull * problem["q"])
        for name in ("portfolio", "deconvolution", "novelty", "whole_body", "reservoir"):
            made[name] = getattr(applications, name)(rng, count, n)
        made["grasp"] = applications.grasp(rng, count, n // 3)
        made["density"] = applications.density(rng, count, n // 2)
        for name, problem in made.items():
            yield f"{name}, n = {n}", problem
            first = {k: v for k, v in workloads.take(problem, 0).items() if k in "PGA"}
            if not workloads.is_shared(problem) and problem["q"].any():
                yield f"{name}, n = {n}, shared", problem | first
                yield f"{name}, n = {n}, shared by 96", workloads.take(problem, slice(96)) | first


def _solve_by(route: costs.Route, problem: Problem) -> None:
    batch = Batch(problem, _OPTIONS)
    presolve(batch, True)
    steps = choice.choose(batch.outline(), _OPTIONS)._steps
    settings = dict(origin=route[1]) if route[1] else {}
    if route[0] is TABLEAU and OWN_MATRICES not in batch.outline().needs:
        settings = Probe(batch).references()
    if route[0] is BOX:
        settings = dict(bound_rows=batch.outline().bound_rows)
    first = steps[0]._replace(method=route[0], name=route[0].name, settings=settings)
    batch.plan = Plan(batch.outline(), (first, *steps), "")
    batch.solve()


def measure(arrays: workloads.Arrays) -> dict[costs.Route, Timing]:
    """The routes that the batch can take."""
    problem = Problem(**arrays)
    batch = Batch(problem, _OPTIONS)
    presolve(batch, True)
    outline, probe = batch.outline(), Probe(batch)
    probe.size = 16
    able, free = choice.candidates(outline, probed=True), probe.statistics(codes.FREE)
    found = {(PACKED, codes.VERTEX): probe.statistics(codes.VERTEX)}
    for route in costs.ROUTES if free.definite >= 0.5 else ():
        if route[0] in able and route not in found:
            found[route] = (
                free._replace(iterations=probe.projections()) if route[0] is BOX else free
            )
    found = {route: counts for route, counts in found.items() if counts.iterations < np.inf}
    calls = [partial(_solve_by, route, problem) for route in found]
    times = interleave(*calls, rounds=2, at_least=0).min(1) * 1e9 / batch.count
    work = [costs.work(route, outline, counts) for route, counts in found.items()]
    return dict(zip(found, map(Timing, work, times), strict=True))


def fit(cases: list[dict[costs.Route, Timing]]) -> dict[str, dict[str, float]]:
    """Non-negative least squares on the relative errors, with today's terms."""
    weights = {}
    for route, name in costs.ROUTES.items():
        terms, rows, shares = list(costs.WEIGHTS[name]), [], []
        for case in (case for case in cases if route in case):
            work, time = case[route]
            near = time < _RELEVANT * min(timing.nanoseconds for timing in case.values())
            shares.append(1.0 if near else 0.3)
            rows.append([shares[-1] * work[term] / time for term in terms])
        found = nnls(np.array(rows), np.array(shares)).x
        weights[name] = {term: float(f"{v:.2g}") for term, v in zip(terms, found, strict=True)}
    return weights


def regret(case: dict[costs.Route, Timing], weights: dict[str, dict[str, float]]) -> float:
    """The chosen route's time over the best one's."""

    def predicted(route: costs.Route) -> float:
        return sum(v * case[route].work[term] for term, v in weights[costs.ROUTES[route]].items())

    return case[min(case, key=predicted)].nanoseconds / min(t.nanoseconds for t in case.values())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=int, help="the most batches to time")
    options = parser.parse_args(arguments)
    batches = itertools.islice(families(np.random.default_rng(options.seed)), options.limit)
    cases = {name: measure(problem) for name, problem in batches}
    fitted, rows = fit(list(cases.values())), []
    for label, weights in dict(today=costs.WEIGHTS, fitted=fitted).items():
        regrets = {name: regret(case, weights) for name, case in cases.items()}
        worst = max(regrets, key=regrets.__getitem__)
        rows.append([label, np.exp(np.log(list(regrets.values())).mean()), regrets[worst], worst])
    print(f"WEIGHTS = {fitted}\n\nOver the best route, in {len(cases)} batches:\n")
    print(table(["weights", "mean", "worst", "at"], rows))


if __name__ == "__main__":
    main()
