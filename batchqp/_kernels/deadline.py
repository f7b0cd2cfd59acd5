"""Whether a job's time is up."""

from .compiler.jit import step
from .simd import Block, nanoseconds

#: Up to this n, a factorisation is over too soon to look at the clock.
_BRIEF_N = 128


@step
def out_of_time(w: Block) -> bool:
    deadline = w.job.deadline
    return deadline != 0 and (deadline < 0 or nanoseconds(w.job) > deadline)


@step
def cut_short(w: Block) -> bool:
    """Whether a loop of n long steps should break off. The driver then discards what it left."""
    if w.is_tiny or w.n <= _BRIEF_N or not out_of_time(w):
        return False
    w.broken_off = True
    return True
