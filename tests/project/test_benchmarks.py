"""The benchmarks measure real problems, and give each peer the problem that batchqp gets."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from truth import assert_solved

import batchqp
from batchqp._plan.costs import ROUTES, WEIGHTS
from benchmarks import fit_costs, peers, steps, timing, workloads


@pytest.mark.parametrize("name", workloads.WORKLOADS)
def test_a_workload_is_solved_with_active_constraints_and_its_peers_agree(name):
    problem = workloads.make(name, 24)
    result = batchqp.solve(**problem)
    assert_solved(problem, result)
    assert result.z.any() or result.z_box.any()
    for peer in peers.PEERS:
        if peer.package in ("daqp", "scipy") and (choice := peer.best(problem, result.x)):
            assert choice.agreement == 1, peer.name


def test_a_peer_that_differs_is_not_counted_as_agreeing():
    problem = workloads.make("dense8", 20)
    x = batchqp.solve(**problem).x
    x[:5, 0] += 1e-5
    assert peers.PEERS[0].best(problem, x).agreement == 0.75


def test_every_module_imports_without_the_peers_as_asv_needs():
    folder = Path(workloads.__file__).parent
    absent = "daqp moreau proxsuite qpax qpth piqp torch jax dask zarr sklearn pandas".split()
    code = f"import sys; sys.modules.update(dict.fromkeys({absent}))\n"
    for path in folder.rglob("[a-z]*.py"):
        code += f"import {'.'.join(path.relative_to(folder.parent).with_suffix('').parts)}\n"
    done = subprocess.run([sys.executable, "-c", code], cwd=folder.parent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_every_option_of_a_step_solves_the_same_drifting_problems():
    calls = steps.calls("mpc")
    for _ in range(3):
        plain, *others = (call() for call in calls.values())
        for result in others:
            np.testing.assert_allclose(result.x, plain.x, atol=1e-7)


def test_fitted_weights_reproduce_times_that_some_weights_give():
    rng = np.random.default_rng(0)

    def timing_of(name):
        work = {term: rng.random() / (weight or 1) for term, weight in WEIGHTS[name].items()}
        return fit_costs.Timing(work, sum(work[k] * v for k, v in WEIGHTS[name].items()))

    cases = [{route: timing_of(name) for route, name in ROUTES.items()} for _ in range(20)]
    fitted = fit_costs.fit(cases)
    assert all(fitted[name] == pytest.approx(WEIGHTS[name], rel=0.05) for name in WEIGHTS)
    assert len(fit_costs.measure(workloads.make("mpc", 200))) == 4


def test_a_budget_finds_time_in_every_phase():
    command = [sys.executable, "-m", "benchmarks.limits.budget", "dense, 27", "--seconds", "0.5"]
    root = Path(workloads.__file__).parents[1]
    printed = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout
    _, method, _, *phases = printed.splitlines()[-1].strip("| ").split("|")
    assert method.strip() == "tableau" and len(phases) == 5
    assert all(float(cell.split("/")[0]) > 0 for cell in phases)


def test_a_ratio_is_the_median_within_rounds():
    assert timing.ratio(np.array([2.0, 20.0, 50.0]), np.array([1.0, 10.0, 1.0])) == 2


def test_tables_are_markdown_with_three_digits():
    text = timing.table(["a", "time"], [["x", 0.012345], [7, 12345.6]])
    assert text.splitlines() == [
        "| a   | time   |",
        "| --- | ------ |",
        "| x   | 0.0123 |",
        "| 7   | 12,346 |",
    ]
