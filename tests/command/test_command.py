"""The `batchqp` command."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import batchqp
from batchqp import Status
from batchqp._batch.batch import Batch
from batchqp._command import main
from batchqp._kernels.compiler import disk, target
from batchqp._kernels.compiler.worker import Worker
from batchqp._plan.methods import METHODS
from batchqp._plan.options import check_options
from batchqp._runtime import stage as plan
from batchqp._runtime.precompile import reachable
from batchqp._runtime.task import Task

# 10 + 4x - x^2 under x <= 1 is greatest at x = 1, where it is 13.
HILL = """\
NAME hill
OBJSENSE MAX
ROWS
 N height
 L fence
COLUMNS
 x height 4 fence 1
RHS
 rhs height -10 fence 1
QUADOBJ
 x x -2
ENDATA
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hill.qps").write_text(HILL)


@pytest.fixture
def run(capsys):
    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return code, " ".join(out.split()), err

    return run


def in_new_process(*arguments):
    env = os.environ | dict(PYTHONPATH=str(Path(batchqp.__file__).parents[1]))
    command = [sys.executable, "-m", "batchqp", *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True)


def test_the_objective_has_the_files_constant_and_sense(run):
    batchqp.write("hill.npz", batchqp.read("hill.qps"))
    for name in ("hill.qps", "hill.npz"):
        code, out, err = run(f"solve {name} -o out.npz --tol 1e-8 --threads 1")
        assert (code, err) == (0, "")
        assert "maximize" in out and "status SOLVED objective 13 " in out
        assert "method dual_active_set" in out
        with np.load("out.npz", allow_pickle=False) as saved:
            assert saved["status"] == Status.SOLVED and saved["method"] == "dual_active_set"
            assert_allclose([saved["objective"], *saved["x"], *saved["z"]], [13, 1, 2])


def test_a_batch_with_a_failure(run):
    lb = np.zeros((5, 6, 1))
    lb[4, 2] = 2
    np.savez("batch.npz", P=[[2.0]], q=[-4.0], G=[[1.0]], h=1, lb=lb, r=np.arange(6.0))
    code, out, _ = run("solve batch.npz -o out.npz")
    assert code == 1
    assert "29 SOLVED, 1 INFEASIBLE" in out and "from -3 to 2," in out
    assert "method 30 dual_active_set" in out
    assert "[0, 1] SOLVED -2 " in out and "and 10 more" in out
    assert "not solved is [4, 2]. INFEASIBLE: no x satisfies row 0 of G" in out
    with np.load("out.npz") as saved:
        assert saved["x"].shape == (5, 6, 1) and saved["objective"][4, 2] == np.inf


def test_an_empty_batch(run):
    np.savez("none.npz", P=np.eye(2), q=np.zeros((0, 2)))
    assert run("solve none.npz -o out.npz")[0] == 0


@pytest.mark.parametrize(
    "flags, status",
    [
        ("--max-iter 0", "MAX_ITER"),
        ("--time-limit 0", "TIME_LIMIT"),
        ("--method gradient_projection", "UNSUPPORTED"),
    ],
)
def test_options_reach_the_solver(run, flags, status):
    code, out, _ = run(f"solve hill.qps {flags}")
    assert code == 1 and f"status {status}" in out


@pytest.mark.parametrize(
    "line, message",
    [
        ("", "required"),
        ("solve absent.mps", "absent.mps: No such file"),
        ("solve cut.qps", "cut.qps: line 7: the file is truncated"),
        ("solve hill.qps --tol 2", "tol is 2.0"),
        ("solve hill.qps --method newton", "invalid choice"),
        ("solve hill.qps -o absent/out.npz", "folder does not exist"),
        ("solve hill.qps -o out.csv", "only .npz"),
        ("solve hill.npz -o hill.npz", "overwrite the problem"),
        ("compile --jobs 0", "--jobs is 0"),
    ],
)
def test_mistakes_exit_with_2(run, line, message):
    Path("cut.qps").write_text(HILL[:70])
    batchqp.write("hill.npz", batchqp.read("hill.qps"))
    code, out, err = run(line)
    assert (code, out) == (2, "") and message in err


def test_progress_shows_on_a_terminal(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in run("solve hill.qps")[2]


def test_an_interrupt_exits_with_130(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Batch, "solve", interrupt)
    assert run("solve hill.qps -o out.npz")[0] == 130
    assert not Path("out.npz").exists()


def test_after_compile_a_new_process_does_not_compile():
    selection = "compile --method dual_active_set --max-batch 1 --jobs 2".split()
    compiled = in_new_process(*selection)
    assert compiled.returncode == 0, compiled.stderr
    assert "dual.active_set_w1n0" in compiled.stdout
    solved = in_new_process("solve", "hill.qps", "--method", "dual_active_set")
    assert (solved.returncode, solved.stderr) == (0, "")
    assert "SOLVED" in solved.stdout


def test_compile_fails_if_it_cannot_save(run, monkeypatch):
    monkeypatch.setattr(disk, "find", lambda _: None)
    monkeypatch.setattr(disk, "save", lambda *_: False)
    monkeypatch.setattr(
        Worker, "files", lambda worker: worker.stop() or [b"code"] * len(worker.kernels)
    )
    code, _, err = run("compile --jobs 1")
    assert code == 2 and "NUMBA_CACHE_DIR" in err


def test_compile_lists_by_method(run):
    auto, everything = (set(run(f"compile --list {f}")[1].split()) for f in ("", "--method all"))
    box = run("compile --list --method gradient_projection")[1].split()
    assert auto | set(box) < everything and {"dual.active_set_w1n0", "adjoint.backward_w1n0"} < auto
    assert all("projection" in name for name in box)


@pytest.fixture(params=["4", "8"])
def lanes(request, monkeypatch):
    """The planner's choices at either width, on any CPU."""
    monkeypatch.setenv("BATCHQP_LANES", request.param)
    monkeypatch.setattr(target, "usable_levels", target.usable_levels.__wrapped__)
    monkeypatch.setattr(plan, "_stage", plan.Stage)
    return int(request.param)


def test_the_lane_width_can_be_forced(lanes):
    assert plan.stage_for(METHODS["dual_active_set"], 5, 5, False, 100).grain == lanes


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("count", [1, 2, 3, 300, 5000])
def test_compile_covers_what_a_solve_would_run(lanes, method, count):
    covered = set(reachable([method], count))
    for n, m in [(1, 0), (2, 3), (3, 3), (4, 8), (5, 0), (30, 500), (400, 10)]:
        for extra in ({}, dict(soft=1.0), dict(G=np.eye(m, n)), dict(lb=0)):
            arrays = dict(P=np.eye(n), q=np.broadcast_to(1.0, (count, n)), G=np.ones((m, n)), h=1)
            batch = Batch(batchqp.Problem(**arrays | extra), check_options(method))
            stages = [batch.stage(step.method) for step in batch.plan._steps]
            assert {kernel for stage in stages for kernel in stage.choices[0]} <= covered


@pytest.mark.parametrize("count", [1, 9])
def test_compile_covers_what_lstsq_runs(run, monkeypatch, count):
    used, load = set(), Task.load

    def record(task, stage):
        used.update(map(str, stage.choices[0]))
        load(task, stage)

    monkeypatch.setattr(Task, "load", record)
    batchqp.lstsq([[1, 1], [1, 1 + 1e-7], [0, 0]], np.ones((count, 3)), [1, 1], 9)
    assert len(used) >= 2
    assert used <= set(run(f"compile --list --max-batch {count}")[1].split())
