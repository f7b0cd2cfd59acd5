"""Second-order cones and sparse matrices, on problems that are built from their answers."""

import conic_families
import families
import numpy as np
import pytest
import soak
from conic_families import FAMILIES, cone_surfaces
from numpy.testing import assert_allclose, assert_array_equal
from routes import as_sparse, sparse_first
from truth import assert_solved, backwards, is_certificate, is_ray, kkt_error, one, times

import batchqp
from batchqp import Sparse, Status

pytestmark = pytest.mark.kernels


def solved_as(form, problem, **options):
    if form == "dense":
        return batchqp.solve(**problem, **options)
    with sparse_first():
        assert "on sparse matrices" in str(batchqp.plan(**as_sparse(problem))).splitlines()[2]
        return batchqp.solve(**as_sparse(problem), **options)


def chain(count, n, rng):
    """Smoothing under bounds and limits on the slope: three diagonals."""
    i = np.arange(n - 1)
    rows, columns = np.r_[i, i], np.r_[i, i + 1]
    G = Sparse(np.repeat([-1.0, 1.0], n - 1), rows, columns, (n - 1, n))
    P = Sparse(rng.uniform(1, 2, (count, n)), np.arange(n), np.arange(n), (n, n))
    return dict(P=P, q=rng.standard_normal((count, n)), G=G, h=0.3, h_lower=-0.3, lb=-1.0, ub=1.0)


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_awkward_cones(family, form):
    rng, decided = np.random.default_rng(0), []
    for count, n in ((1, 3), (16, 2), (16, 5), (16, 9)):
        problem, status, x, x_error = family(rng, count, n)[:4]
        result = solved_as(form, problem)
        right = result.status == status
        assert (right | (result.status >= Status.MAX_ITER)).all()
        if status == Status.SOLVED:
            assert (kkt_error(problem, result)[right] <= 1e-8).all()
            assert (abs(result.x - x)[right] <= x_error).all()
        else:
            assert (is_certificate if status == Status.INFEASIBLE else is_ray)(problem, result)[
                right
            ].all()
        decided += right.tolist()
    assert np.mean(decided) >= 0.9


@pytest.mark.parametrize(
    "family, seed, count, most",
    [
        (conic_families.inactive_cones, 21, 400, 0),  # a singular P, with costs up to 1e12
        (conic_families.cone_surfaces, 23, 400, 0),
        (conic_families.huge_active_radii, 32, 400, 4),
        (conic_families.degenerate_cones, 36, 400, 8),  # multipliers that run away
        (conic_families.cone_surfaces, 47, 2000, 30),  # Newton's method ends while x still moves
        (conic_families.huge_active_radii, 37, 2000, 50),
        (families.sparse_integers, 49, 2000, 2),  # a violated row, in units that hide it
        (families.ill_conditioned, 4, 2000, 8),  # sides that keep changing, on the sparse factor
    ],
)
def test_batches_from_the_soak(family, seed, count, most):
    false, undecided = soak.trial(family, seed, count, seed % 2, None, seed % 5 == 4)[2:]
    assert not false.any() and undecided.sum() <= most


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("weight", [1e8, 1e10, 1e12, 1e14])
def test_a_heavy_task_hides_no_light_one_beside_a_cone(form, weight):
    """Both are exact in float64, and leave a valley free. The light one must still be met."""
    rng = np.random.default_rng(0)
    (heavy, light), x = rng.integers(-2, 3, (2, 200, 1, 5)), rng.integers(-2, 3, (200, 5))
    P = weight * heavy.swapaxes(1, 2) * heavy + light.swapaxes(1, 2) * light
    ball = dict(G_cone=np.eye(6, 5, -1), h_cone=20 * np.eye(6)[0], cones=[6])
    result = solved_as(form, dict(P=P, q=-times(P, x)) | ball)
    assert (result.solved | (result.status >= Status.MAX_ITER)).all()
    assert (abs(times(light, result.x - x))[result.solved] <= 1e-5).all()


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_projection_on_a_cone_in_closed_form(form):
    """Inside, the multiplier is exactly zero. In the polar cone, x is the tip."""
    v = np.random.default_rng(1).standard_normal((200, 3))
    problem = dict(P=np.eye(3), q=-v, G_cone=-np.eye(3), h_cone=np.zeros(3), cones=[3])
    result, top, length = solved_as(form, problem), v[:, :1], np.hypot(*v.T[1:])[:, None]
    edge = np.maximum(top + length, 0) / 2 * np.c_[top**0, v[:, 1:] / length]
    assert_solved(problem, result, np.where(length <= top, v, edge), 1e-9)
    assert not result.z_cone[(length < top)[:, 0]].any()
    assert (result.method == "interior_point").all()


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_penalties_beside_a_cone_that_is_idle(form):
    rng = np.random.default_rng(2)
    problem = backwards(rng, 30, 6, 5, 1, bounds=True, two_sided=True)[0]
    problem |= dict(soft=[0.3, 0, np.inf, 0.2, 1], soft_quadratic=[0, 2, 0, 1, 0], l1=0.2)
    ball = dict(G_cone=np.eye(7, 6, -1), h_cone=50 * np.eye(7)[0], cones=[7])
    result, plain = solved_as(form, problem | ball), batchqp.solve(**problem)
    assert result.solved.all() and not result.z_cone.any()
    assert_allclose(result.x, plain.x, atol=1e-8)
    assert_allclose(result.objective, plain.objective, atol=1e-9)


def test_bad_numbers_spoil_no_neighbour():
    problem = cone_surfaces(np.random.default_rng(3), 8, 4).problem
    good = batchqp.solve(**problem)
    problem["h_cone"][1, -1], problem["G_cone"][2, 0, 0] = np.nan, np.inf
    problem["P"][3] = -np.eye(4)
    result = batchqp.solve(**problem)
    assert_array_equal(result.status[1:4], [Status.INVALID_INPUT] * 2 + [Status.UNSUPPORTED])
    assert "h_cone" in result.explain(1) and "G_cone" in result.explain(2)
    assert_array_equal(result.x[4:], good.x[4:])


@pytest.mark.parametrize(
    "changed, words",
    [
        (dict(cones=[2]), "add up to 2, but G_cone has 3 rows"),
        (dict(cones=[3, 0]), "at least one row"),
        (dict(cones=None), "without cones"),
        (dict(h_cone=None), "without h_cone"),
        (dict(h_cone=np.ones(2)), "G_cone has 3 rows"),
    ],
)
def test_sizes_that_do_not_add_up(changed, words):
    problem = dict(P=np.eye(3), q=np.ones(3), G_cone=np.eye(3), h_cone=np.ones(3), cones=[3])
    with pytest.raises(ValueError, match=words):
        batchqp.solve(**problem | changed)


def test_auto_chooses_by_cost_and_the_answers_agree():
    rng = np.random.default_rng(4)
    small, large = chain(40, 6, rng), chain(40, 400, rng)
    assert "sparse" not in str(batchqp.plan(**small)).splitlines()[2]
    assert "sparse" in str(batchqp.plan(**large)).splitlines()[2]
    for problem in small, large:
        dense = problem | {name: problem[name].toarray() for name in "PG"}
        assert_solved(dense, batchqp.solve(**problem), batchqp.solve(**dense).x)


def test_twenty_thousand_variables():
    problem = chain(2, 20_000, np.random.default_rng(5))
    result = batchqp.solve(**problem)
    slope = -np.diff(result.z, prepend=0, append=0)
    assert result.solved.all() and abs(np.diff(result.x)).max() <= 0.3 + 1e-9
    assert abs(problem["P"].values * result.x + problem["q"] + slope + result.z_box).max() < 1e-8


def test_a_factor_past_the_limit_is_refused():
    rng, n = np.random.default_rng(6), 20_000
    places = np.arange(n).repeat(6), rng.integers(n, size=6 * n)
    with pytest.raises(ValueError, match="over 10,000,000 entries"):
        batchqp.linprog(np.ones(n), Sparse(np.ones(6 * n), *places, (n, n)), 1.0)


def test_repeated_entries_add_and_a_non_convex_sparse_problem_still_solves():
    P = Sparse([1.0, 1.0, -1.0], [0, 0, 1], [0, 0, 1], (2, 2))
    result = batchqp.solve(P, [-1.0, 0.5], lb=-1, ub=1)
    assert result.status == Status.LOCAL_MINIMUM
    assert_allclose(abs(result.x), [0.5, 1])


def test_a_named_method_takes_sparse_matrices_with_soft_rows():
    problem = backwards(np.random.default_rng(7), 9, 4, 3)[0] | dict(soft=0.3)
    result = batchqp.solve(**as_sparse(problem), method="primal_active_set")
    assert_allclose(result.x, batchqp.solve(**problem).x, atol=1e-8)
    assert_allclose(batchqp.solve(**as_sparse(one(problem, 2))).x, result.x[2], atol=1e-8)
