"""From a checked problem to a result: each method in turn takes what is still undecided."""

from typing import Any

import numpy as np

from .._kernels.contract import codes
from .._problem import Problem
from .._result import Result
from .binding import Binding
from .inputs import address
from .methods import METHODS, Method, Traits, sequence
from .options import Options
from .slacks import solve_with_slacks
from .structure import FEWEST_FOR_STRUCTURE, fold_table, suits_interior, suits_tableau

_UNDECIDED = 1 << codes.NUMERICAL_ERROR | 1 << codes.UNSUPPORTED


class Batch(Binding):
    """A problem with the methods that will solve it, once or many times."""

    def __init__(
        self, problem: Problem, options: Options, repeated: bool = False, ridge: Any = None
    ) -> None:
        """A `repeated` batch gets the kernels that stay right when its matrices change."""
        super().__init__(problem, options)
        if ridge is not None:
            self.attach("ridge", ridge)
        job, auto = self.job, options.method == "auto"
        if auto and not (repeated or self.soft) and self.count >= FEWEST_FOR_STRUCTURE:
            self.inputs["fold"] = table = fold_table(job, self.inputs.get("G"))
            job.fold = 0 if table is None else address(table)
        self.methods = sequence(options.method, self._traits(repeated))
        job.definite_only = auto and METHODS["interior_point"] in self.methods

    def _traits(self, repeated: bool) -> Traits:
        job, count, rows = self.job, self.count, self.rows > 0
        if self.soft:
            return Traits(rows)
        # What a caller's `max_iter` is enough for should not change with the size of the batch.
        free = self.options.max_iter is None
        shared = count >= FEWEST_FOR_STRUCTURE and (rows or free)
        shared = shared and suits_tableau(job, self.inputs["P"], count)
        interior = free and not repeated and suits_interior(job.n, job.m, count)
        return Traits(rows, shared, job.fold != 0, interior)

    def start_from(self, starts: dict[str, np.ndarray]) -> None:
        for name, array in starts.items():
            self.job.definite_only = False  # the interior point would ignore the start
            self.attach(f"start_{name}", array)

    def can_start(self) -> bool:
        """Whether the first method can take this kind of problem as it stands."""
        first, job = self.methods[0], self.job
        return bool(first.rows or job.fold or not self.rows) and (first.soft or not self.soft)

    def solve(self) -> Result:
        """The result lives in `buffer`."""
        self.start_clock(self.options.time_limit)
        if not self.count:
            return Result(self.outputs, self.buffer)
        if not self.can_start():
            self._refuse_all()
            return self.finish(1 << codes.UNSUPPORTED, self.methods)
        stage = self.stage(self.methods[0])
        self.job.max_iter = self.iteration_limit(stage, 0)
        return self.finish(self.run(stage), self.methods[1:])

    def finish(self, seen: int, remaining: tuple[Method, ...]) -> Result:
        """Give the `remaining` methods whatever is undecided, given the statuses `seen` so far."""
        result, limit = Result(self.outputs, self.buffer), self.job.max_iter
        retry = _UNDECIDED | (self.options.max_iter is None) << codes.MAX_ITER
        for method in remaining:
            if not seen & retry or (self.rows and not method.rows):
                continue
            if self.soft and not method.soft:
                now = solve_with_slacks(self, method, retry)
            else:
                limit = self.iteration_limit(stage := self.stage(method), limit)
                fresh = dict(kept_basis=0, kept_matrices=0, fold=0)
                now = self.run(stage, retry=retry, max_iter=limit, **fresh)
            seen = seen & ~retry | now
        if seen & 1 << codes.UNBOUNDED:
            _separate_rays(result)
        return result

    def _refuse_all(self) -> None:
        self.buffer.fill(np.nan)
        for name, value in dict(status=codes.UNSUPPORTED, iterations=0, _cause=0).items():
            self.view(name)[...] = value


def _separate_rays(result: Result) -> None:
    """Kernels leave a ray where x would be, so that no ordinary batch pays for an array of them."""
    unbounded = np.asarray(result.status == codes.UNBOUNDED)[..., None]
    result.ray = np.where(unbounded, result.x, np.nan)
    np.copyto(result.x, np.nan, where=unbounded)
