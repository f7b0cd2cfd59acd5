"""A batch that keeps its factors and working sets from one solve to the next."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection

import numpy as np

from .._kernels.compiler.disk import CompileError
from .._kernels.contract import codes
from .._kernels.contract.job import MATRICES, STARTS, Stages
from .._model.arrays import as_float64
from .._model.problem import Problem
from .._model.result import Result
from .._model.status import Status
from .._plan.choice import candidates, choose
from .._plan.methods import AUGMENTED, DUAL, LASSO, ORDERING, PACKED, RECHECK, SPARSE, TABLEAU
from .._plan.options import Options
from .._plan.plan import Step
from .._runtime.clock import start_clock
from .._runtime.stage import Stage, aligned_zeros, stage_for
from .batch import Batch
from .presolve import forget_presolve, presolve, relied_on
from .slacks import slack_stage

#: Past this, working sets are rebuilt from the last multipliers instead of being kept.
_MOST_KEPT_BYTES = 256 << 20
_SAMPLE = 3
#: What `augmented` may run, and a batch that reaches each form.
_AUGMENTED = (SPARSE, 1), (SPARSE, 8), (ORDERING, 1)
_MATRICES = frozenset(("P", "G", "A", "G_cone", "soft", "soft_quadratic", "l1"))
_LIVE = ("cost_version", "rows_version", "deadline", "clock", "clock_id", *STARTS)
_SOLVED, _ALL_SOLVED = Status.SOLVED, 1 << codes.SOLVED
_blank = object.__new__


class ReusedBatch(Batch):
    """A batch whose arrays change in place between solves. Its results are copies of `buffer`."""

    reused = True
    _call: Callable[[], int] | None = None

    def bind_call(self) -> None:
        """If the first step is one call of a kernel, leave no Python between a solve and it.

        From here on, versions and starts are set in `live_job`.
        """
        self.live_job, step = self.job, (self.plan._steps or [None])[0]
        self._timed = self.options.time_limit is not None
        self._only_x = None if self.outputs.shape else slice(self.job.n)
        if not step or not step.is_kernel or self.bound is not None:
            return
        stage, limit = self.stage(step.method), min(self.terms(0)[1], self.cap)
        with contextlib.suppress(CompileError):
            job = self.job_for(stage, self.fields_for(step, limit))  # it may attach more inputs
            if self.is_one_call(stage):
                self.live_job = job
                self._call = stage.code.bound(job.address, self.workspace(stage, 0), 0, self.count)

    def solve_again(self) -> Result:
        if self._call is None:
            return self._detached(self.solve())
        if self._timed:
            start_clock(self.live_job, self.options.time_limit)
        seen = self._call()
        if seen != _ALL_SOLVED:
            self._take_back_job()
            return self._detached(self.finish(1, seen, self.live_job.max_iter))
        # On the cold caches of a control loop, a constructor and lazy fields rival the solve.
        result = _blank(Result)
        result._outputs, result._buffer = self.outputs, self.buffer.copy()
        if self._only_x:
            result.x, result.status = result._buffer[self._only_x], _SOLVED
        return result

    def _take_back_job(self) -> None:
        for name in _LIVE:
            setattr(self.job, name, getattr(self.live_job, name))

    def _detached(self, result: Result) -> Result:
        detached = Result(self.outputs, self.buffer.copy())
        for name in result.__dict__.keys() & {"ray", "bound"}:
            setattr(detached, name, getattr(result, name))
        return detached


class RepeatedBatch(ReusedBatch):
    """`buffer` holds the last answers, which are also the next step's warm start."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        starts: dict[str, np.ndarray],
        stages: Stages | None = None,
    ) -> None:
        super().__init__(problem, options)
        self.live_job, self.stages = self.job, stages if options.method == "auto" else None
        self._kept = self._keeping = dict[str, int]()
        self._last = {name: self.view(name) for name in ("x", "z", "z_box")}
        self.forget()
        for name, array in starts.items():
            self._last[name][...] = as_float64(array)
        self.start_from(self._last)
        self._from_point = set(starts) == {"x"}
        # The first step makes the plan, since until then the numbers may be placeholders.
        self._planned, self._renewed = not self.count, frozenset[str]()
        if self.count and not self.stages:
            self._load_kernels()

    def _load_kernels(self) -> None:
        """All that a step can need, whichever plan it makes."""
        presolve(self, True)
        outline = self.outline()
        stages = [self.stage(k) for k in candidates(outline, True) if self.options.method == "auto"]
        outlines = {outline, outline._replace(integers=0)}  # a search solves relaxations
        plans = (choose(o, self.options, None, self.count_factor) for o in outlines)
        for step in (step for plan in plans for step in plan._steps):
            if step.slacks:
                stages += slack_stage(self, step.method), self.stage(RECHECK)
            elif step.method is AUGMENTED:
                stages += (stage_for(k, self.job.n, self.rows, k.soft, c) for k, c in _AUGMENTED)
            elif step.is_kernel:
                stages.append(self.stage(step.method))
        for stage in stages:
            with contextlib.suppress(CompileError):  # the loop over the plan deals with it
                stage.kernel  # noqa: B018
                if stage.method not in (SPARSE, ORDERING):  # those need their patterns
                    stage.kernel(self.job.address, self.workspace(stage, 0), 0, 0)

    def _replan(self) -> None:
        self._take_back_job()
        self.live_job, self._call, self._kept = self.job, None, {}
        forget_presolve(self)
        last, self.job.deadline = self.buffer.copy(), 0
        self.plan = self.make_plan(True)
        if self.options.method == "auto":
            self._lead_with_what_answers()
        self.buffer[...] = last  # a probe writes there
        if self.plan._steps and self.plan._steps[0].is_kernel and self.bound is None:
            with contextlib.suppress(CompileError):
                self._allocate(self.stage(self.plan._steps[0].method))
        self._planned, self._keeping = True, self._kept
        self.bind_call()

    def _lead_with_what_answers(self) -> None:
        """Only the first step keeps its factors, so it must not pass every problem on."""
        steps, size = self.plan._steps, min(self.count, _SAMPLE)
        for k, step in enumerate(steps[:3]):
            with contextlib.suppress(CompileError):
                if step.slacks or step.method not in (TABLEAU, LASSO, PACKED, DUAL):
                    return
                stage = self.stage(step.method)
                self.run_sample(stage, size, **step.settings, max_iter=stage.max_iter)
                self.job.cost_version += 1
                if (self.flat("status")[:size] == codes.SOLVED).any():
                    steps = step, *steps[:k], *steps[k + 1 :]
                    self.plan = dataclasses.replace(self.plan, _steps=steps)
                    return

    def _allocate(self, stage: Stage) -> None:
        """Give the first step room for every block's factors."""
        job, blocks = self.job, -(-self.count // stage.code.variant.width)
        matrices, basis = (blocks * size for size in stage.group_bytes[:2])
        if 0 < basis <= _MOST_KEPT_BYTES:
            self._basis, self._kept["kept_basis"] = aligned_zeros(basis)
        own = job.P_stride | job.G_stride | job.A_stride | job.G_cone_stride
        if own and matrices + basis <= _MOST_KEPT_BYTES:
            self._matrices, self._kept["kept_matrices"] = aligned_zeros(matrices)

    def fields_for(self, step: Step, limit: int) -> dict[str, int]:
        first = step is self.plan._steps[0]
        return super().fields_for(step, limit) | (self._keeping if first else {})

    def step(self, changed: Collection[str]) -> Result:
        """Solve, after the named arrays were changed in place."""
        if self._renewed or not (self._planned and _MATRICES.isdisjoint(changed)):
            self._take_up(_MATRICES.intersection(changed))
        if self._call is None or self._from_point:
            return self._general_step()
        return self.solve_again()

    def _take_up(self, renewed: frozenset[str]) -> None:
        """These matrices are new. Those that were new in the last step too keep no factors."""
        for name in renewed.intersection(self.matrices):
            self.refresh_dense(name)
        self.live_job.cost_version += "P" in renewed
        self.live_job.rows_version += bool(renewed - {"P"})
        if new := renewed.intersection("PGA") - self.changing:
            self.changing |= new
            self._planned &= new.isdisjoint(relied_on(self))
        if not self._planned:
            self._replan()
        passing, self._renewed, self._keeping = renewed & self._renewed, renewed, dict(self._kept)
        if passing:
            self._keeping["kept_basis"] = 0
            if all(name in passing for name in MATRICES if getattr(self.job, f"{name}_stride")):
                self._keeping["kept_matrices"] = 0
        for name, where in self._keeping.items() if self._call else ():
            setattr(self.live_job, name, where)

    def _general_step(self) -> Result:
        job = self.live_job
        multipliers = job.start_z, job.start_z_box
        if self._from_point:
            job.start_z = job.start_z_box = 0
        try:
            return self.solve_again()
        except BaseException:
            self.forget()  # an interrupted step may have left anything half done
            raise
        finally:
            job.start_z, job.start_z_box = multipliers
            self._from_point = False

    def starts(self) -> dict[str, np.ndarray]:
        """The warm start that the next step would use."""
        return {k: v.copy() for k, v in self._last.items() if k == "x" or not self._from_point}

    def forget(self) -> None:
        self.buffer.fill(0.0)
        self._from_point = False
        self.live_job.cost_version += 1
        self.live_job.rows_version += 1
