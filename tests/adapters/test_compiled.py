"""`batchqp.compiled`, from inside compiled loops."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numba import njit, prange
from numba.core.errors import TypingError
from numba.core.runtime import _nrt_python, rtsys
from truth import backwards, one

import batchqp
from batchqp import Status, compiled


def solve_each(work, x, z, y, z_box, status, P, q, G, h, A, b, lb, ub):
    for i in prange(len(q)):
        status[i] = compiled.solve(
            work[i],
            x[i],
            P[i],
            q[i],
            G[i],
            h[i],
            A[i],
            b[i],
            lb[i],
            ub[i],
            z=z[i],
            y=y[i],
            z_box=z_box[i],
        )


@pytest.mark.parametrize("parallel", [False, True])
def test_every_status_matches_solve_with_no_allocation(parallel):
    problem, _ = backwards(np.random.default_rng(0), 40, 5, 7, 1, bounds=True)
    problem["h"][1] -= 100
    problem["q"][2] = np.nan
    problem["P"][3] *= -1
    problem["P"][4], problem["h"][4], problem["ub"][4], problem["lb"][4] = (
        0,
        np.inf,
        np.inf,
        -np.inf,
    )
    expected = batchqp.solve(**problem)
    assert len(set(expected.status)) == 5
    names = ("x", "z", "y", "z_box", "status")
    outputs = [np.zeros_like(getattr(expected, name)) for name in names]
    loop, work = njit(parallel=parallel)(solve_each), compiled.workspace(5, 7, 1, count=40)

    def allocations(count):
        before = rtsys.get_allocation_stats().alloc
        loop(work, *outputs, **one(problem, slice(count)))
        return rtsys.get_allocation_stats().alloc - before

    _nrt_python.memsys_enable_stats()
    allocations(40)
    assert parallel or allocations(40) == allocations(1)
    _nrt_python.memsys_disable_stats()
    for name, output in zip(names, outputs, strict=True):
        np.testing.assert_allclose(output, getattr(expected, name), rtol=1e-7, atol=1e-8)


def test_one_workspace_serves_smaller_problems_of_any_kind():
    rng, work = np.random.default_rng(1), compiled.workspace(6, 9, soft=True)
    for n, m in ((6, 9), (3, 2), (6, 0), (1, 9), (6, 9), (6, 9)):
        problem = one(backwards(rng, 1, n, 9, bounds=True)[0], 0)
        problem["G"], problem["h"], x = problem["G"][:m], problem["h"][:m], np.empty(n)
        for more in (dict(), dict(soft=0.1), dict(soft=0.1, warm=True)):
            assert compiled.solve(work, x, **problem, **more) == Status.SOLVED
            np.testing.assert_allclose(
                x, batchqp.solve(**problem, soft=more.get("soft")).x, atol=1e-8
            )


def test_other_dtypes_and_layouts_and_a_warm_start():
    work, x = compiled.workspace(2, 2), np.empty(2)
    arrays = (
        np.eye(2, dtype=np.float32),
        np.array([-2, 0, -2])[::2],
        np.array([[1, 0], [1, 1]]).T,
        1,
    )
    assert compiled.solve(work, x, *arrays, max_iter=0) == Status.MAX_ITER
    assert compiled.solve(work, x, *arrays, max_iter=9) == Status.SOLVED
    assert compiled.solve(work, x, *arrays, max_iter=0, warm=True) == Status.SOLVED
    np.testing.assert_allclose(x, [0.5, 0.5])


def test_wrong_calls_raise():
    work, x, P, q = compiled.workspace(2), np.empty(2), np.eye(2), np.ones(2)
    for arguments, cause in (
        ((work, x, P, np.ones(3)), "shape of q"),
        ((work, np.empty(3), P, q), "output x"),
        ((work, np.empty(3), np.eye(3), np.ones(3)), "more variables"),
        ((work[:-1], x, P, q), "workspace"),
        ((np.zeros(500), x, P, q), "workspace"),
        ((work, x, P, q, P), "G needs h"),
    ):
        with pytest.raises(ValueError, match=cause):
            compiled.solve(*arguments)
    with pytest.raises(ValueError, match="no cones"):
        compiled.solve(work, x, P, q, G_cone=P, h_cone=q, cones=(2,))
    with pytest.raises(TypingError, match="q must be a real array"):
        compiled.solve(work, x, P, q + 0j)
    with pytest.raises(ValueError, match="n is 0"):
        compiled.workspace(0)


def test_the_swarm_example_keeps_its_robots_apart(tmp_path):
    pytest.importorskip("matplotlib")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "swarm_filter.py"))
    failures, closest, left = example["main"](tmp_path / "swarm.png")
    assert failures == 0 and closest >= example["APART"] - 1e-9 and left < 0.1
    assert (tmp_path / "swarm.png").stat().st_size > 10_000


def test_an_l1_term_needs_no_special_workspace():
    work, x, z_box = compiled.workspace(3), np.zeros(3), np.zeros(3)
    P, q, centre = np.eye(3), np.array([-3.0, 0.5, 4.0]), np.array([0.0, 0.25, 0.0])
    assert compiled.solve(work, x, P, q, lb=-2.0, z_box=z_box, l1=1.0, l1_center=centre) == 0
    assert x.tolist() == [2.0, 0.25, -2.0] and np.allclose(x + q + z_box, 0)
    assert compiled.solve(work, x, P, q) == 0 and np.allclose(x, -q)
