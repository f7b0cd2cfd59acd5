"""The backward pass: from a loss's gradient in x and in the objective, to one in every array.

The constraints that hold at a solution stay held under a small change of the data, so the
optimality conditions can be differentiated as equations. With g the gradient in x, the adjoint u
solves

    minimize 1/2 u'Pu - g'u    subject to    c'u = 0 for each held constraint c,

and `adjoint` holds that problem's multipliers. A soft row that is `violated` is not held, and in
effect adds its quadratic weight times cc' to P.
"""

from math import inf

from ..block.load import load, take_in_order
from ..compiler.jit import step
from ..cones.l1_rows import split_l1_multipliers
from ..contract.job import AdjointJob
from ..deadline import out_of_time
from ..layouts import dense_layout
from ..linalg import fill, fill_where
from ..simd import BLOCK, Block, Mask, open_block, part, places, read_one, some, splat, where
from . import limits, system
from .store import store_gradients

LAYOUT = dense_layout(
    "adjoint",
    scratch=dict(
        filled=int,  # the lanes that hold a problem of their own
        share=(),  # the gradient in the objective
        upstream=("n",),  # the gradient in x
        u=("n",),
        adjoint=("constraints_1",),
        outgoing=("constraints",),  # a vector's gradient, on its way out
        outgoing_rows=("constraints", "n"),  # and a matrix's
        **limits.SCRATCH,
        **system.SCRATCH,
    ),
    job=AdjointJob,
)


def run(job: int, workspace: int, first: int, last: int) -> int:
    """The gradients of the problems from `first` up to `last`."""
    w = open_block(BLOCK, job, workspace)
    w.cursor = first
    while w.cursor < last and not out_of_time(w):
        take_in_order(w, w.cursor, last)
        w.filled = min(last - w.cursor, w.width)
        fresh = w.cursor == first
        if fresh or w.job.G_stride or w.job.A_stride:
            w.structure.load_rows(w)
        if fresh or w.job.P_stride:
            w.structure.load_cost(w)
        if fresh or w.job.P_stride or w.flat:
            w.flat = some(w.structure.set_column_scales(w))
        load(w, w.q, w.job.q, w.job.q_stride, w.n)
        w.cone.load_limits(w, fresh)
        lanes = _load_answer(w)
        limits.find_active_set(w, lanes)
        fill(w.u, 0.0, w.n)
        fill(w.adjoint, 0.0, w.constraints_1)
        if w.job.upstream_x:
            system.solve(w, lanes)
        _silence(w, lanes)
        store_gradients(w)
        w.cursor += w.width
    return 0


@step
def _load_answer(w: Block) -> Mask:
    """Returns the lanes that get a gradient. The caller marks unsolved ones by NaN in `share`."""
    job = w.job
    load(w, w.x, job.found_x, job.found_x_stride, w.n)
    load(w, w.z, job.found_y, job.found_y_stride, job.p)
    load(w, part(w.z, job.p), job.found_z, job.found_z_stride, job.m)
    load(w, part(w.z, w.rows), job.found_z_box, job.found_z_box_stride, job.bounds)
    if w.is_soft:
        split_l1_multipliers(w)
    shares = places(w, w.problems, job.upstream_objective, job.upstream_objective_stride)
    w.share = read_one(shares, 0)
    size = abs(w.share)
    if job.upstream_x:
        load(w, w.upstream, job.upstream_x, job.upstream_x_stride, w.n)
        for j in range(w.n):
            size += abs(w.upstream[j])
    return size < inf


@step
def _silence(w: Block, lanes: Mask) -> None:
    """Zero every factor of a gradient outside `lanes`, since zero times NaN would not be zero."""
    size = splat(w, 0.0)
    for j in range(w.n):
        size += abs(w.u[j])
    for i in range(w.live):
        size += abs(w.adjoint[i])
    lanes &= size < inf
    if not some(~lanes):
        return
    w.share = where(lanes, w.share, 0.0)
    for v in (w.x, w.u):
        fill_where(~lanes, v, 0.0, w.n)
    for v in (w.z, w.adjoint):
        fill_where(~lanes, v, 0.0, w.live)
    fill_where(~lanes, w.violated, 0.0, w.soft_1)
