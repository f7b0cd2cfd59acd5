"""The kernels that only `auto` runs, each alone, so that no later method can hide a failure."""

import families
import numpy as np
import pytest
import soak
from numpy.testing import assert_allclose, assert_array_equal
from routes import forced
from truth import assert_solved, backwards, hessians, is_certificate, one, times

import batchqp
from batchqp import Status
from batchqp._kernels.contract import codes
from batchqp._kernels.contract.layout import MOST_OWN_ORDER
from batchqp._plan.methods import DUAL, PACKED, TABLEAU
from benchmarks.applications import deconvolution

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("origin", [codes.FREE, codes.VERTEX])
@pytest.mark.parametrize("shared", ["", "PGA"])
@pytest.mark.parametrize(
    "n, m, p", [(1, 0, 0), (7, 9, 1), (8, 0, 2), (17, 20, 3), (41, 33, 0), (30, 200, 9)]
)
def test_packed_finds_answers_built_backwards(only, origin, shared, n, m, p):
    only(PACKED, origin)
    problem, x = backwards(np.random.default_rng(n), 20, n, m, p, True, True, shared)
    assert_solved(problem, batchqp.solve(**problem), x)


@pytest.mark.parametrize("rank", [0, 5])
def test_packed_takes_a_singular_cost(only, rank):
    only(PACKED)
    problem, _ = backwards(np.random.default_rng(0), 30, 19, 12, 2, True, True, rank=rank)
    assert_solved(problem, batchqp.solve(**problem))


def test_packed_proves_infeasibility_and_spoils_no_neighbour(only):
    only(PACKED)
    problem, x = backwards(np.random.default_rng(0), 9, 14, 10, bounds=True)
    problem["G"][3, 1], problem["h"][3, 1] = -problem["G"][3, 0], -problem["h"][3, 0] - 1
    problem["q"][5, 2] = np.nan
    result, rest = batchqp.solve(**problem), [0, 1, 2, 4, 6, 7, 8]
    assert result.status[3] == Status.INFEASIBLE and is_certificate(problem, result)[3]
    assert result.status[5] == Status.INVALID_INPUT
    assert_solved(one(problem, rest), result[rest], x[rest])


@pytest.mark.parametrize("origin", [codes.FREE, codes.VERTEX])
@pytest.mark.parametrize("family", soak.FAMILIES, ids=lambda family: family.__name__)
def test_packed_gives_no_false_verdict(only, family, origin):
    only(PACKED, origin)
    decided = 0
    for seed in range(3, 9):
        false, undecided = soak.trial(family, seed, 12, seed % 2)[2:]
        assert not false.any()
        decided += (~undecided).sum()
    if family is not families.unbounded:  # it leaves these to others
        assert decided >= (48 if family in families.FAMILIES else 8)


@pytest.mark.parametrize("shared", ["PGA", "P", "GA", ""])
@pytest.mark.parametrize("n, m, p", [(1, 1, 0), (5, 12, 0), (12, 20, 4), (21, 0, 7), (34, 62, 1)])
def test_the_tableau_eliminates_equalities(n, m, p, shared):
    problem, x = backwards(np.random.default_rng(n), 50, n, m, p, True, True, shared, active=0.15)
    if p:  # one that depends on the others
        A = problem["A"]
        problem["A"] = np.concatenate([A, A.sum(-2, keepdims=True)], -2)
        problem["b"] = np.c_[problem["b"], problem["b"].sum(1)]
    with forced(TABLEAU, then=DUAL):  # for the odd vertex with more than n active constraints
        assert_solved(problem, result := batchqp.solve(**problem), x)
    assert np.mean(result.method == "tableau") > 0.95


@pytest.mark.parametrize("shared", ["PG", "G"])
def test_the_tableau_reaches_the_apex_of_a_pyramid(only, shared):
    """There x is zero, and its error is a weak curvature's inverse times the round-off in z."""
    only(TABLEAU)
    rng = np.random.default_rng(0)
    root = rng.normal(size=(15, 10) if "P" in shared else (200, 15, 10))
    P, sides = root @ root.swapaxes(-1, -2) + 1e-3 * np.eye(15), np.r_[np.eye(2), -np.eye(2)]
    G, x = np.kron(np.eye(5), np.c_[sides, np.full(4, -0.5)]), np.zeros((200, 15))
    x[:, 8::3], z = rng.uniform(1, 2, (200, 3)), rng.uniform(1, 2, (200, 20)) * (np.arange(20) < 8)
    problem = dict(P=P, q=-times(P, x) - z @ G, G=G, h=np.zeros(20))
    assert_solved(problem, batchqp.solve(**problem), x)


@pytest.mark.parametrize("family", soak.FAMILIES, ids=lambda family: family.__name__)
def test_own_tableaux_give_no_false_verdict(only, family):
    only(TABLEAU)
    for seed in range(3, 9):
        assert not soak.trial(family, seed, 24, seed % 2)[2].any()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300, -1e3])
def test_a_spoilt_tableau_changes_no_bit_of_its_neighbours(only, bad):
    only(TABLEAU)
    rng = np.random.default_rng(0)
    problem, _ = backwards(rng, 120, 15, 20, 3, True, True, active=0.15)
    clean, names = batchqp.solve(**problem), list(problem)
    assert clean.solved.mean() > 0.95
    for k in range(0, 120, 2):
        problem[names[k // 2 % len(names)]][k].reshape(-1)[0] = bad
    result = batchqp.solve(**problem)
    assert_array_equal(result.status[1::2], clean.status[1::2])
    assert_array_equal(result.x[1::2], clean.x[1::2])


def test_own_tableaux_that_are_too_large_are_passed_on():
    problem, x = backwards(np.random.default_rng(0), 16, 10, MOST_OWN_ORDER + 1, active=0.03)
    with forced(TABLEAU, then=DUAL):
        assert_solved(problem, result := batchqp.solve(**problem), x)
    assert (result.method == DUAL.name).all()


def test_steepest_edge_pricing_seldom_takes_a_neighbour_of_the_right_column(only):
    """By the largest multiplier these take 22 iterations."""
    only(PACKED, codes.VERTEX)
    problem = deconvolution(np.random.default_rng(0), 300)
    assert_solved(problem, result := batchqp.solve(**problem))
    assert result.iterations.mean() < 18


@pytest.mark.parametrize("origin", [codes.EITHER, codes.VERTEX])
@pytest.mark.parametrize("rank", [21, 12])
def test_sparse_answers_rest_exactly(only, origin, rank):
    only(PACKED, origin)
    rng = np.random.default_rng(rank)
    P, moves = hessians(rng, (), 21, rank=rank), rng.random((40, 21)).argsort() < 4
    centre, l1 = rng.normal(size=(40, 21)), rng.uniform(0.5, 1, (40, 21))
    x = centre + moves * rng.normal(size=moves.shape)
    slope = l1 * np.where(moves, np.sign(x - centre), rng.uniform(-0.9, 0.9, x.shape))
    result = batchqp.solve(P, -times(P, x) - slope, l1=l1, l1_center=centre)
    assert result.solved.all()
    assert_array_equal(result.x[~moves], centre[~moves])
    assert_allclose(result.x, x, atol=1e-9)
    assert_allclose(result.z_box, slope, atol=1e-9)


def test_a_lane_does_not_depend_on_the_zeros_of_its_neighbours(only):
    only(DUAL)
    rng = np.random.default_rng(0)
    G = rng.normal(size=(16, 40, 20))
    sparse = dict(P=np.eye(20), q=rng.normal(size=(16, 20)), G=G * (rng.random((40, 20)) < 0.1))
    sparse["h"] = np.full((16, 40), 0.1)
    alone = batchqp.solve(**sparse)
    assert_solved(sparse, alone)
    sparse["G"][1::2] = G[1::2]
    assert_array_equal(batchqp.solve(**sparse).x[::2], alone.x[::2])


@pytest.mark.parametrize("degree", [3, 9])
def test_a_huber_fit_as_a_wide_lasso_is_stationary(degree):
    rng, delta = np.random.default_rng(0), 1e-3
    V = np.vander(np.linspace(0, 1, 40), degree)
    d = rng.normal(size=(30, degree)) @ V.T + rng.normal(0, delta, (30, 40))
    d += 3 * (rng.random(d.shape) < 0.1)
    result = batchqp.lstsq(np.c_[V, -np.eye(40)], d, l1=np.r_[np.zeros(degree), np.full(40, delta)])
    slopes = np.clip(result.x[:, :degree] @ V.T - d, -delta, delta)
    assert result.solved.all() and abs(slopes @ np.linalg.qr(V)[0]).max() <= 1e-5 * delta


@pytest.mark.parametrize("origin", [codes.FREE, codes.VERTEX])
@pytest.mark.parametrize("shared", ["", "PGA"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e300, 1e-300])
def test_packed_leaves_nothing_of_a_spoilt_problem_to_the_next(only, origin, shared, bad):
    only(PACKED, origin)
    rng = np.random.default_rng(0)
    problem, _ = backwards(rng, 120, 16, 40, 3, True, True, shared)
    problem["G"][..., :20, :] *= rng.random((20, 16)) < 0.1
    clean = batchqp.solve(**problem)
    names = [name for name in problem if name not in shared]
    for k in range(0, 120, 2):
        entries = problem[names[k // 2 % len(names)]][k].reshape(-1)
        entries[rng.integers(len(entries))] = bad
    result = batchqp.solve(**problem)
    assert_array_equal(result.status[1::2], clean.status[1::2])
    assert_array_equal(result.x[1::2], clean.x[1::2])


def test_packed_holds_no_more_constraints_than_it_has_variables(only):
    only(PACKED, codes.FREE)
    problem, x = backwards(np.random.default_rng(0), 200, 40, 80, 2, True, True, cond=1e10)
    result = batchqp.solve(**problem)
    assert result.solved.mean() > 0.5
    assert_solved(one(problem, result.solved), result[result.solved], x[result.solved], 1e-5)
