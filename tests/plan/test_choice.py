"""What `auto` chooses, and that the choice changes no answer."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from truth import assert_solved, backwards, one

import batchqp
from batchqp._batch.batch import Batch


def first_of(problem):
    return batchqp.plan(**problem).methods[0]


@pytest.mark.parametrize(
    "count, n, m, shared, active, first",
    [
        (500, 4, 0, "", 0.3, "gradient_projection"),
        (500, 6, 9, "", 0.3, "dual_active_set"),
        (500, 6, 9, "PG", 0.3, "tableau"),
        (1, 20, 9, "", 0.3, "packed"),
        (200, 60, 2, "", 0.9, "packed"),
    ],
)
def test_the_first_method(count, n, m, shared, active, first):
    rng = np.random.default_rng(0)
    problem, _ = backwards(rng, count, n, m, bounds=True, shared=shared, active=active)
    assert first_of(problem) == first and (batchqp.solve(**problem).method == first).all()


@pytest.mark.parametrize("shared", ["", "PGA"])
@pytest.mark.parametrize("active", [0.05, 0.6])
@pytest.mark.parametrize("n, m, p", [(16, 0, 0), (24, 30, 2), (48, 4, 1)])
def test_a_probed_batch_is_solved_and_repeats(n, m, p, active, shared):
    problem, x = backwards(
        np.random.default_rng(n), 6000 if n == 16 else 600, n, m, p, True, True, shared, active
    )
    result, plan = batchqp.solve(**problem), batchqp.plan(**problem)
    assert "a probe of 3" in str(plan) and (result.method == plan.methods[0]).all()
    assert_solved(problem, result, x)
    assert_array_equal(batchqp.solve(**problem, threads=1).x, result.x)


@pytest.mark.parametrize("name", ["P", "q", "G"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_probe_of_bad_problems_spoils_no_other(monkeypatch, name, bad):
    problem, x = backwards(np.random.default_rng(0), 384, 30, 20, bounds=True)
    sampled, probed, run = np.arange(384) % 128 == 64, [], Batch.run_sample
    problem[name][sampled] = bad

    def run_sample(batch, stage, size, **changed):
        run(batch, stage, size, **changed)
        probed.append(batch.view("status")[:size].tolist())

    monkeypatch.setattr(Batch, "run_sample", run_sample)
    result = batchqp.solve(**problem)
    assert probed[0] == [batchqp.Status.INVALID_INPUT] * 3
    assert (result.status[sampled] == batchqp.Status.INVALID_INPUT).all()
    assert_solved(one(problem, ~sampled), result[~sampled], x[~sampled])


def test_own_tableaux_come_first_unless_they_would_leave_many_problems():
    problem, x = backwards(np.random.default_rng(0), 800, 26, 24, active=0.5)
    result = batchqp.solve(**problem)
    assert (result.method == "tableau").all()
    assert_solved(problem, result, x)
    problem["G"][:, 1], problem["h"][:, 1] = -problem["G"][:, 0], -problem["h"][:, 0] - 1
    assert first_of(problem) != "tableau"


def test_a_stack_is_shared_only_if_every_matrix_is_the_same():
    problem, x = backwards(np.random.default_rng(0), 300, 6, 9, shared="PG")
    problem |= {name: np.tile(problem[name], (300, 1, 1)) for name in "PG"}
    assert first_of(problem) == "tableau"
    assert_solved(problem, batchqp.solve(**problem), x)
    problem["G"][150, 4] *= -1
    problem["h"][150] += 5
    printed = str(batchqp.plan(**problem))
    assert first_of(problem) == "dual_active_set"
    assert "every P is the same" in printed and "every G" not in printed
    assert_solved(problem, batchqp.solve(**problem))


def test_a_deadline_stops_a_large_factorisation():
    problem = dict(P=np.eye(1200) + 1, q=np.ones(1200), G=np.ones((1, 1200)), h=-1)
    result = batchqp.solve(**problem, time_limit=1e-4)
    assert result.status is batchqp.Status.TIME_LIMIT and result.iterations == 0
