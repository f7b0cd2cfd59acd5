"""Cold, warm, capped and `Solver` answers agree on every route, and warm ones come sooner."""

import numpy as np
import pytest
from routes import forced
from truth import assert_solved, backwards, cost, times, transposed_times

import batchqp
from batchqp import Status
from batchqp._kernels.contract.codes import EITHER, FREE, VERTEX
from batchqp._plan.methods import BOX, DUAL, PACKED, TABLEAU

pytestmark = pytest.mark.kernels

N, M = 14, 11
ROWS = dict(m=M, p=2, two_sided=True)
ROUTES = {
    "dual": (DUAL, EITHER, ROWS),
    "projection": (BOX, EITHER, {}),
    "tableau": (TABLEAU, EITHER, ROWS | dict(shared="PGA")),
    "own tableaux": (TABLEAU, EITHER, ROWS),
    "own rows' tableaux": (TABLEAU, EITHER, ROWS | dict(shared="P")),
    "minimum": (PACKED, FREE, ROWS),
    "minimum, shared": (PACKED, FREE, ROWS | dict(shared="PGA")),
    "vertex": (PACKED, VERTEX, ROWS),
    "singular": (PACKED, VERTEX, ROWS | dict(rank=6)),
    "linear": (PACKED, VERTEX, ROWS | dict(rank=0)),
}
SOFT = [(route, ("soft",)) for route in ROUTES if route != "projection"]
for weights in (("soft_quadratic",), ("soft", "soft_quadratic")):
    SOFT += [(k, weights) for k in ROUTES if k.startswith(("dual", "tableau", "own", "minimum"))]


def drift(rng, problem):
    """Limits only widen, so the problem stays feasible."""
    changed = dict(q=problem["q"] + 0.02 * rng.standard_normal(problem["q"].shape))
    for name, sign in dict(h=1, ub=1, h_lower=-1, lb=-1).items():
        if name in problem:
            changed[name] = problem[name] + sign * 0.01 * rng.random(problem[name].shape)
    return changed


def assert_optimal(problem, result):
    """For soft rows, by the gap between the cost and the bound that the multipliers give."""
    if not {"soft", "soft_quadratic"} & problem.keys():
        return assert_solved(problem, result)
    assert result.solved.all()
    x, z, value = result.x, result.z, times(problem["G"], result.x)
    linear, quadratic = problem.get("soft", 0), problem.get("soft_quadratic", 0)
    miss = np.maximum(np.maximum(value - problem["h"], problem["h_lower"] - value), 0)
    paid, excess = linear * miss + quadratic * miss**2 / 2, np.maximum(abs(z) - linear, 0)
    assert not (excess * (quadratic == 0)).any()
    limit = np.where(z > 0, problem["h"], problem["h_lower"])
    conjugate = z * limit + excess**2 / (2 * np.maximum(quadratic, 1e-300))
    np.testing.assert_allclose(paid + conjugate, z * value, atol=1e-8)
    pull = transposed_times(problem["G"], z) + transposed_times(problem["A"], result.y)
    gradient = times(problem["P"], x) + problem["q"]
    np.testing.assert_allclose(gradient + pull + result.z_box, 0, atol=1e-8)
    np.testing.assert_allclose(result.objective, cost(problem, x) + paid.sum(-1), atol=1e-8)


@pytest.mark.parametrize(("route", "weights"), [(route, ()) for route in ROUTES] + SOFT)
def test_every_way_of_asking_gives_the_same_answer(route, weights):
    rng, (method, origin, shape) = np.random.default_rng(0), ROUTES[route]
    problem, _ = backwards(rng, 30, N, bounds=True, active=0.2, **shape)
    problem["q"] += 2 * rng.standard_normal((30, N))
    problem |= {name: rng.choice([0, 0.2, 1, 30], (30, M)) for name in weights}
    with forced(method, origin):
        solver = batchqp.Solver(**problem)
        last, iterations = solver.solve(), np.zeros(3)
        for _ in range(4):
            problem |= (changed := drift(rng, problem))
            cold = batchqp.solve(**problem)
            stale = batchqp.solve(**problem | dict(q=-problem["q"]))
            starts = last, last.x, stale, 1e3 * rng.standard_normal((30, N))
            warm = [batchqp.solve(**problem, warm_start=start) for start in starts]
            for result in (cold, *warm, stepped := solver.solve(**changed)):
                assert_optimal(problem, result)
                assert (result.method == method.name).all()
                np.testing.assert_allclose(result.objective, cold.objective, atol=1e-8)
            capped = batchqp.solve(**problem, max_iter=int(cold.iterations.max()), time_limit=600)
            assert capped.x.tobytes() == cold.x.tobytes()
            iterations += [result.iterations.sum() for result in (cold, warm[0], stepped)]
            last = cold
    assert method is BOX or iterations[1:].max() < 0.7 * iterations[0]


@pytest.mark.parametrize("route", [route for route in ROUTES if route != "projection"])
def test_a_cap_that_bites_leaves_an_iterate_within_the_bounds(route):
    rng, (method, origin, shape) = np.random.default_rng(1), ROUTES[route]
    problem, _ = backwards(rng, 30, N, bounds=True, **shape)
    with forced(method, origin):
        result = batchqp.solve(**problem, max_iter=2)
    assert (result.status == Status.MAX_ITER).sum() > 20 and result.iterations.max() == 2
    assert ((problem["lb"] <= result.x) & (result.x <= problem["ub"])).all()
    np.testing.assert_allclose(result.objective, cost(problem, result.x), atol=1e-9)


@pytest.mark.parametrize("route", ["minimum", "minimum, shared", "vertex", "tableau"])
def test_a_solver_follows_limits_that_meet_part_and_vanish(route):
    rng, (method, origin, shape) = np.random.default_rng(2), ROUTES[route]
    first, x = backwards(rng, 30, N, bounds=True, **shape)
    with forced(method, origin, then=DUAL):  # fixed variables can make a vertex degenerate
        solver = batchqp.Solver(**first)
        for _ in range(6):
            fixed, gone = rng.random((2, 30, N)) < 0.2
            changed = dict(lb=np.where(fixed, x, np.where(gone, -np.inf, first["lb"])))
            changed["ub"] = np.where(fixed, x, first["ub"])
            changed["h"] = np.where(rng.random((30, M)) < 0.2, np.inf, first["h"])
            assert_solved(first | changed, result := solver.solve(**changed))
            assert np.mean(result.method == method.name) >= 0.9


def stacked(rng):
    problem, _ = backwards(rng, 200, N, M, shared="PG")
    return problem | {name: np.tile(problem[name], (200, 1, 1)) for name in "PG"}


def bounds_as_rows(rng):
    problem, _ = backwards(rng, 200, 6, bounds=True)
    return dict(P=problem["P"], q=problem["q"], G=np.eye(6), h=problem["ub"])


def alike(rng):
    problem, _ = backwards(rng, 1, 24, 30, shared="PG", active=0.6)
    return problem | dict(q=problem["q"] + 0.01 * rng.standard_normal((3000, 24)))


@pytest.mark.parametrize(
    ("make", "found"), [(stacked, "every G"), (bounds_as_rows, "bound"), (alike, "reference")]
)
def test_a_solver_has_the_plan_of_solve_until_a_matrix_that_it_relies_on_changes(make, found):
    rng = np.random.default_rng(3)
    problem = make(rng)
    solver = batchqp.Solver(**problem)
    plan = str(batchqp.plan(**problem))
    assert_solved(problem, solver.solve())
    problem |= (changed := drift(rng, problem))
    assert_solved(problem, solver.solve(**changed))
    assert found in str(solver._batch.plan) == plan
    for name in ("G", "G", "q", "G", "q"):
        problem[name] = problem[name] + 1e-3 * rng.standard_normal(problem[name].shape)
        assert_solved(problem, solver.solve(**{name: problem[name]}))
        assert found not in str(solver._batch.plan).split("why")[0]


def test_a_solver_stays_warm_where_its_usual_first_method_declines():
    problem, _ = backwards(np.random.default_rng(4), 2, N, bounds=True, rank=6, **ROWS)
    solver = batchqp.Solver(**problem, soft_quadratic=5.0)
    first, again = solver.solve(), solver.solve()
    assert again.solved.all() and 2 * again.iterations.sum() < first.iterations.sum()
