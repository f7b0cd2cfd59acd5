"""Terms that cancel excuse nothing beyond their own round-off."""

import exact_families
import numpy as np
import pytest
import soak
from soak import SIZES, trial
from truth import times, transposed_times

import batchqp
from batchqp import Status
from batchqp._kernels.contract import codes

pytestmark = pytest.mark.kernels

METHODS = ["auto", "primal_active_set", "dual_active_set", "interior_point"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", exact_families.FAMILIES, ids=lambda family: family.__name__)
def test_exact_families(family, method):
    count, left = 20, 0
    for seed in range(len(SIZES)):
        _, result, false, undecided = trial(family, seed, count, False, method=method)
        assert not false.any(), (seed, result[false])
        left += undecided.sum()
    assert method not in METHODS[:2] or left <= count * len(SIZES) / 50


@pytest.mark.parametrize("count", [(), (5,)])
@pytest.mark.parametrize("huge", [1e9, 1e13, 1e18])
def test_a_huge_cost_hides_no_other(huge, count):
    result = batchqp.linprog(np.tile([2, 1, huge], (*count, 1)), A=[1, 1, 1], b=1, lb=0)
    assert np.all(result.solved) and (abs(result.x - [0, 1, 0]) <= [1e-15, 1e-15, 0]).all()
    cost = np.tile([8, 6, huge, 7, 6, huge, huge, 4, 2], (*count, 1))
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    result = batchqp.linprog(cost, A=A, b=1, lb=0)
    assert np.all(result.solved)
    np.testing.assert_allclose(result.objective, 15, rtol=1e-9)


def test_a_huge_cost_that_must_be_paid_hides_no_other():
    result = batchqp.linprog([1e15, 2, 1], A=[[1, 0, 0], [1, 1, 1]], b=[1, 2], lb=0)
    assert result.solved
    np.testing.assert_allclose(result.x, [1, 0, 1], atol=1e-12)


@pytest.mark.parametrize("count", [(), (5,)])
@pytest.mark.parametrize("huge", [1e11, 1e15, 1e19])
def test_a_huge_bound_hides_no_contradiction(huge, count):
    c, G = np.tile([-1.0, 0], (*count, 1)), [[1, -1], [-1, 1]]
    assert np.all(batchqp.linprog(c, G, [0, -1], lb=0, ub=huge).status == Status.INFEASIBLE)
    needed = batchqp.linprog(c, G, [0, 1], lb=0, ub=huge)
    assert np.all(needed.solved) and np.all(needed.objective == -huge)


@pytest.mark.parametrize("method", [*METHODS, "simplex"])
def test_a_huge_bound_that_is_not_needed_draws_nothing_out(method):
    G = np.random.default_rng(0).integers(-3, 4, (16, 3, 30))
    for cost in (np.zeros(30), -G[:, 0]):
        result = batchqp.linprog(cost, G, [-1, 2, 3], lb=-1e12, ub=1e12, method=method)
        assert abs(result.x[result.solved]).max(initial=0) < 1e6
        assert method in METHODS[2:] or result.solved.all()


@pytest.mark.parametrize("rows", [{}, dict(G=[1, 1, 1], h=1)])
def test_a_light_damping_picks_the_answer(rows):
    j = np.array([1, 0.5, 0.1])
    result = batchqp.solve(np.outer(j, j) + 1e-12 * np.eye(3), -0.01 * j, lb=-1, ub=1, **rows)
    assert result.solved
    np.testing.assert_allclose(result.x, 0.01 * j / (j @ j), atol=1e-5)


@pytest.mark.parametrize("weight", [1e10, 1e12, 1e13])
def test_a_second_task_behind_a_heavy_one(weight):
    task, posture = np.array([2.0, 3, -3]), np.array([1.5, -0.5, -1])
    P, q = weight * np.outer(task, task) + np.eye(3), 5 * weight * task - posture
    G = np.vstack([np.eye(3), -np.eye(3)])
    C, d = np.vstack([np.sqrt(weight) * task, np.eye(3)]), np.r_[-5 * np.sqrt(weight), posture]
    for result in (
        batchqp.solve(P, q, G, 1),
        batchqp.solve(P, q, lb=-1, ub=1),
        batchqp.Solver(P, 0 * q, G, 1).solve(q=q),
        batchqp.lstsq(C, d, G, 1),
    ):
        assert result.solved
        np.testing.assert_allclose(result.x, [7 / 26, -1, 11 / 13], atol=1e-5)


def test_a_big_m_on_its_bound_hides_no_miss():
    M = 1e12
    G, h = [[3, -M], [2, -M], [2, 0], [1, 0]], [6 - M, 2 - M, 6, 3]
    result = batchqp.solve(
        np.diag([4288, 1]), [-4294, 2 * M - 1], G, h, lb=[-1e10, 0], ub=[1e10, 1]
    )
    assert result.status == Status.NUMERICAL_ERROR or abs(result.x - 1).max() < 1e-9


def test_a_fit_far_from_the_origin_meets_its_rows():
    rng = np.random.default_rng(0)
    d, G = 1e8 + rng.integers(-3, 4, (50, 2)), [[1, -1], [-1, 1]]
    assert (batchqp.lstsq(np.eye(2), d, G, [0, -0.01]).status == Status.INFEASIBLE).all()
    result = batchqp.lstsq(np.eye(2), d, G[:1], -0.01)
    assert result.solved.all() and (result.x @ G[0] <= -0.01 + 1e-6).all()


def test_explain_names_the_huge_number():
    c = [8, 6, 1e15, 7, 6, 3e15, 1e15, 4, 2]
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    result = batchqp.linprog(c, A=A, b=1, lb=0, method="interior_point")
    assert result.status == Status.NUMERICAL_ERROR
    assert "The cost q of x[5] has a size of 1e15 or more" in result.explain()


def test_explain_advises_more_iterations_unless_they_had_stalled():
    rng = np.random.default_rng(0)
    result = batchqp.linprog(rng.normal(size=9), rng.normal(size=(40, 9)), 1, max_iter=2)
    assert result.status == Status.MAX_ITER and "Raise max_iter" in result.explain()
    result._cause = codes.STALLED
    assert "stalled" in result.explain() and "max_iter" not in result.explain()


def test_a_vertex_where_hundreds_of_rows_meet_is_left():
    rng = np.random.default_rng(0)
    G = rng.integers(-3, 4, (8, 400, 40)) * (rng.random((8, 400, 40)) < 0.2)
    G[:, -1] = -G[:, :60].sum(1)
    result = batchqp.linprog(np.zeros(40), G, -np.eye(400)[-1], lb=0, method="primal_active_set")
    assert (result.status == Status.INFEASIBLE).all() and result.iterations.max() < 2000


@pytest.mark.parametrize(
    "name, seed, count",
    [
        ("heavy_task", 41, 1000),
        ("heavy_box", 41, 1000),
        ("heavy_box", 141, 1000),
        ("heavy_box", 61, 2000),
        ("unbounded", 16, 1000),
        ("unbounded", 241, 1000),
    ],
)
def test_curvature_and_slope_at_the_edge_of_round_off_give_no_false_verdict(name, seed, count):
    family = next(f for f in soak.FAMILIES if f.__name__ == name)
    false, undecided = soak.trial(family, seed, count, seed % 2)[2:]
    assert not false.any() and undecided.sum() <= 2


def low_rank_fits(n, rank, shared=False):
    """|Cx - d|^2 / 2 without its constant, and its least value, at an x from 0 to 1."""
    rng = np.random.default_rng(n)
    C = rng.normal(size=(rank, n) if shared else (300, rank, n))
    d = times(C, rng.random((300, n)))
    return dict(P=C.swapaxes(-1, -2) @ C, q=-transposed_times(C, d)), -0.5 * (d * d).sum(1)


@pytest.mark.parametrize("method", [*METHODS[:3], "gradient_projection"])
@pytest.mark.parametrize("n, rank, shared", [(4, 1, True), (13, 2, False), (30, 1, False)])
@pytest.mark.parametrize("lb, ub", [(0, np.inf), (0, 1e7), (-np.inf, np.inf)])
def test_x_does_not_drift_along_a_flat_valley(method, n, rank, shared, lb, ub):
    problem, least = low_rank_fits(n, rank, shared)
    result = batchqp.solve(**problem, lb=lb, ub=ub, method=method)
    basic = np.count_nonzero(result.x, axis=1) <= rank  # then its columns alone set its size
    assert result.solved.all() and abs(result.x[~basic]).max(initial=0) < 1e4
    round_off = basic * 2**-52 * (abs(result.x) * times(abs(problem["P"]), abs(result.x))).sum(1)
    assert (abs(result.objective - least) <= 1e-9 * abs(least) + 1e-12 + round_off).all()


@pytest.mark.parametrize("method", [*METHODS, "gradient_projection", "augmented_lagrangian"])
@pytest.mark.parametrize("n, rank", [(4, 1), (13, 2)])
def test_a_start_far_along_a_flat_valley_gives_no_wrong_cost(method, n, rank):
    problem, least = low_rank_fits(n, rank)
    start = 1e6 * np.linalg.eigh(problem["P"])[1][..., 0]
    result = batchqp.solve(**problem, lb=-1e9, warm_start=start, method=method)
    assert method != "auto" or result.solved.all()
    np.testing.assert_allclose(result.objective[result.solved], least[result.solved], 1e-6, 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "name, seed, i",
    [
        ("mixed_limits", 1, 1543),
        ("mixed_tasks", 19, 1904),
        ("mixed_tasks", 37, 501),
        ("mixed_costs", 14, 1098),
    ],
)
def test_a_row_that_bounds_a_dear_variable_is_met_closely(name, seed, i, method):
    family = next(family for family in exact_families.FAMILIES if family.__name__ == name)
    _, _, false, undecided = trial(family, seed, 2000, False, method=method)
    assert not false.any() and not (method in METHODS[:2] and undecided[i])


@pytest.mark.parametrize(
    "name, seed",
    [
        ("raw_box", 251),  # x runs out until the allowances overflow
        ("heavy_box", 274),  # a ray whose slope is the round-off of its projection
        ("mixed_costs", 289),  # a certificate whose residual is as large as its conflict
    ],
)
def test_batches_that_the_soak_found(name, seed):
    family = next(family for family in soak.FAMILIES if family.__name__ == name)
    assert not soak.trial(family, seed, 2000, False, None, seed % 5 == 4)[2].any()
