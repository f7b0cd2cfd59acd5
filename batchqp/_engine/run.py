"""From a checked problem to a result: each method in turn takes what is still undecided."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._kernels.contract import codes
from .._kernels.contract.job import CORE_AXES, Job
from .._problem import Problem
from .._result import Result
from . import clock
from .inputs import Chunked, address, attach
from .methods import METHODS, Method, Traits, sequence
from .options import Options
from .outputs import Outputs, outputs_for
from .plan import Stage, aligned_zeros, stage_for
from .structure import FEWEST_FOR_STRUCTURE, fold_table, suits_interior, suits_tableau
from .sweep import Sweep, is_brief, thread_count

_UNDECIDED = 1 << codes.NUMERICAL_ERROR | 1 << codes.UNSUPPORTED


class Batch:
    """A problem bound to a job and its workspaces, to be solved once or many times."""

    def __init__(self, problem: Problem, options: Options, repeated: bool = False) -> None:
        """A `repeated` batch gets the kernels that stay right when its matrices change."""
        self.problem, self.options = problem, options
        n, m, p = problem._sizes
        bounded = problem.lb is not None or problem.ub is not None
        self.soft = m > 0 and (problem.soft is not None or problem.soft_quadratic is not None)
        self.outputs: Outputs = outputs_for(problem.batch_shape, n, m, p, bounded)
        self.buffer = np.empty(self.outputs.words)
        self.job = job = Job.from_buffer_copy(self.outputs.job)
        job.tol, job.results = options.tol, address(self.buffer)
        self.inputs: dict[str, np.ndarray | Chunked] = {}
        self._chunked: list[Chunked] = []
        self._workspaces: dict[tuple[Stage, int], tuple[np.ndarray, int]] = {}
        for name, array in problem._arrays().items():
            self.attach(name, array)
        self.methods = sequence(options.method, self._traits(repeated))
        job.definite_only = options.method == "auto" and METHODS["interior_point"] in self.methods

    def _traits(self, repeated: bool) -> Traits:
        job, count, rows = self.job, self.outputs.count, self.job.m + self.job.p > 0
        if self.soft:
            return Traits(rows)
        # What a caller's `max_iter` is enough for should not change with the size of the batch.
        free, shared = self.options.max_iter is None, False
        if count >= FEWEST_FOR_STRUCTURE:
            shared = (rows or free) and suits_tableau(job, self.inputs["P"], count)
            may_fold = self.options.method == "auto" and not repeated
            if may_fold and (table := fold_table(job, self.inputs.get("G"))) is not None:
                self.inputs["fold"], job.fold = table, address(table)
        interior = free and not repeated and suits_interior(job.n, job.m, count)
        return Traits(rows, shared, job.fold != 0, interior)

    def start_from(self, starts: dict[str, np.ndarray]) -> None:
        self.job.definite_only = False  # the interior point would ignore them
        for name, array in starts.items():
            self.attach(f"start_{name}", array)

    def attach(self, name: str, array: np.ndarray) -> None:
        if self.outputs.count:
            source = attach(self.job, name, array, CORE_AXES.get(name, 1), self.outputs.shape)
            self.inputs[name] = source
            if type(source) is Chunked:
                self._chunked.append(source)

    def stage(self, method: Method) -> Stage:
        job = self.job
        return stage_for(
            method, job.n, job.m + job.p, self.soft and method.soft, self.outputs.count
        )

    def can_start(self) -> bool:
        """Whether the first method can take this kind of problem as it stands."""
        first, job = self.methods[0], self.job
        return bool(first.rows or job.fold or not job.m + job.p) and (first.soft or not self.soft)

    def solve(self) -> Result:
        """The result lives in `buffer`."""
        if not self.outputs.count:
            return Result(self.outputs, self.buffer)
        if not self.can_start():
            self._refuse_all()
            self.start_clock()
            return self.finish(1 << codes.UNSUPPORTED, self.methods)
        stage = self.stage(self.methods[0])
        stage.kernel  # noqa: B018  # compiling does not count towards `time_limit`
        self.job.max_iter = self.iteration_limit(stage, 0)
        self.start_clock()
        return self.finish(self.run(stage, self.job), self.methods[1:])

    def start_clock(self) -> None:
        if self.options.time_limit is not None:
            self.job.clock, self.job.clock_id = clock.ADDRESS, clock.ID
            self.job.deadline = clock.now() + int(1e9 * self.options.time_limit)

    def iteration_limit(self, stage: Stage, before: int) -> int:
        return before + stage.max_iter if self.options.max_iter is None else self.options.max_iter

    def workspace(self, stage: Stage, worker: int) -> int:
        if (stage, worker) not in self._workspaces:
            self._workspaces[stage, worker] = aligned_zeros(stage.workspace_bytes)
        return self._workspaces[stage, worker][1]

    def is_one_call(self, stage: Stage) -> bool:
        """Whether the whole batch is a single call of the kernel, on the caller's thread."""
        count, options = self.outputs.count, self.options
        alone = not (self._chunked or options.progress)
        return alone and is_brief(stage, count) and thread_count(stage, count, options.threads) == 1

    def run(self, stage: Stage, job: Job) -> int:
        """One kernel over the batch. Returns the statuses that it gave, as bits."""
        count = self.outputs.count
        if self.is_one_call(stage):
            return stage.kernel(job.address, self.workspace(stage, 0), 0, count)
        workers = range(thread_count(stage, count, self.options.threads))
        sweep = Sweep(stage, job, count, self._chunked, [self.workspace(stage, k) for k in workers])
        with _progress_bar(self.options.progress, count, job.retry) as report:
            return sweep.run(report, self)

    def finish(self, seen: int, remaining: tuple[Method, ...]) -> Result:
        """Give the `remaining` methods whatever is undecided, given the statuses `seen` so far."""
        result = Result(self.outputs, self.buffer)
        if seen == 1 << codes.SOLVED:
            return result
        undecided = _UNDECIDED | (self.options.max_iter is None) << codes.MAX_ITER
        job = Job.from_buffer_copy(self.job)
        job.retry, job.kept_basis, job.kept_matrices, job.fold = undecided, 0, 0, 0
        for method in remaining:
            if seen & undecided and (method.rows or not job.m + job.p):
                seen = seen & ~undecided | self._retry(method, job)
        if seen & 1 << codes.UNBOUNDED:
            _separate_rays(result)
        return result

    def _retry(self, method: Method, job: Job) -> int:
        if self.soft and not method.soft:
            from .slacks import solve_with_slacks  # it builds batches of its own

            return solve_with_slacks(self, method, job)
        stage = self.stage(method)
        load_off_the_clock(stage, job)
        job.max_iter = self.iteration_limit(stage, job.max_iter)
        return self.run(stage, job)

    def _refuse_all(self) -> None:
        self.buffer.fill(np.nan)
        for name, value in dict(status=codes.UNSUPPORTED, iterations=0, _cause=0).items():
            self.outputs.view(self.buffer, name)[...] = value


def load_off_the_clock(stage: Stage, job: Job) -> None:
    """Compile a stage's kernel, and put the job's deadline back by the time that takes."""
    before = clock.now()
    stage.kernel  # noqa: B018
    if job.deadline:
        job.deadline += clock.now() - before


def _separate_rays(result: Result) -> None:
    """Kernels leave a ray where x would be, so that no ordinary batch pays for an array of them."""
    unbounded = np.asarray(result.status == codes.UNBOUNDED)[..., None]
    result.ray = np.where(unbounded, result.x, np.nan)
    np.copyto(result.x, np.nan, where=unbounded)


@contextlib.contextmanager
def _progress_bar(shown: bool, count: int, rescue: int) -> Iterator[Callable[[int], Any] | None]:
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=count, unit="QP", unit_scale=True, desc="rescue" if rescue else None) as bar:
        yield lambda done: bar.update(done - bar.n)
        bar.update(count - bar.n)
