"""From a least-squares problem of any height to n numbers: |Cx - d|^2 = |Rx - c|^2 + rest.

The job's `P` and `q` are outputs, here called records. That of `P` holds R'R, then R by columns.
That of `q` holds -R'c, then c, then the `NOTES`. So the records are a quadratic program as they
stand, with its square root behind it.

Where R'R has lost too much of C, and `job.polishes`, its diagonal grows a little. The quadratic
program is then an easy one, whose answer is only a start for `least_squares`.
"""

from math import inf, nan

from ..block.load import load, take_in_order
from ..compiler.jit import step
from ..contract.job import INFLATION, MOST_INFLATION, NULL_SHARE, REST, FitJob
from ..contract.layout import Layout
from ..deadline import out_of_time
from ..linalg import add_multiple, copy, dot, fill, four_dots, inverse_cholesky, times
from ..linalg.orthogonal import householder, reflect
from ..simd.block import BLOCK, Block, open_block
from ..simd.lanes import Lanes, lane, maximum, some, sqrt, where
from ..simd.memory import Matrix, Vector, part, plain, splat
from ..simd.transfer import places, write_one, write_vector

LAYOUT = Layout(
    "reduction",
    matrices=dict(
        C=("rows", "n"),
        P=("n", "n"),
        V=("n", "rows"),  # the weighted columns of C, then the reflections that made them R
        gain=("n",),  # reflection k is I - gain[k] v v', where v is V[k, k:]
        R=("n", "n"),  # by columns
        plain_Q=("rows", "n_plain"),  # by columns, and only if it is shared
        J=("n", "n"),
        root=("rows",),  # of the weights
        inflation=(),
    ),
    scratch=dict(d=("rows",), c=("n",), ridge=("n",)),
    job=FitJob,
)


#: The share of its diagonal that makes an ill-conditioned R'R safely definite.
_RIDGE = 1e-8
#: A squared column outside this range, or its reciprocal, leaves no room for further products.
_SMALLEST = 1e-250
#: The null share, and what each row makes it in a tall C: sums of like terms round alike.
_NULL, _NULL_PER_ROW = 1e-13, 2e-16


def run(job: int, workspace: int, first: int, last: int) -> int:
    """Write the records of the problems from `first` up to `last`."""
    w = open_block(BLOCK, job, workspace)
    shared = w.job.P_stride == 0
    for start in range(first, last, w.width):
        take_in_order(w, start, last)
        if w.cost_version == 0:
            _load_columns(w)
            _factor(w)
            _square(w)
            if shared:
                w.cost_version = 1
                _form_basis(w)
        if out_of_time(w):
            break
        if start == 0 or not shared:
            for k, M in ((0, w.P), (1, w.R)):
                record = places(w, w.problems, w.job.P + 8 * k * w.n * w.n, w.job.P_stride)
                write_vector(record, part(M, 0), w.n * w.n)
        load(w, w.d, w.job.d, w.job.d_stride, w.rows)
        for i in range(w.rows if w.job.weights else 0):
            w.d[i] = _weighted(w, i, w.d[i])
        _write_vectors(w, _project(w, shared))
    return 0


@step
def _depth(w: Block) -> int:
    """The rows of R that can be other than zero."""
    return min(w.n, w.rows)


@step
def _weighted(w: Block, i: int, value: Lanes) -> Lanes:
    """A weight of zero leaves a row out, even one that holds NaN."""
    return where(w.root[i] == 0.0, 0.0, w.root[i] * value)


@step
def _load_columns(w: Block) -> None:
    job = w.job
    load(w, part(w.C, 0), job.C, job.C_stride, w.rows * w.n)
    if job.weights:
        load(w, w.root, job.weights, job.weights_stride, w.rows)
    for i in range(w.rows):
        w.root[i] = sqrt(w.root[i]) if job.weights else splat(w, 1.0)
        for j in range(w.n):
            w.V[j, i] = _weighted(w, i, w.C[i, j])


@step
def _reflect(w: Block, k: int, column: Vector) -> None:
    reflect(part(column, k), part(w.V[k], k), w.gain[k], w.rows - k)


@step
def _factor(w: Block) -> None:
    """Householder's QR. It needs no pivoting, since no rank is decided here."""
    for k in range(w.n):
        copy(w.R[k], w.V[k], min(k, w.rows))
        if k < w.rows and not out_of_time(w):
            w.gain[k], w.R[k, k] = householder(part(w.V[k], k), 0, w.rows - k)
            for j in range(k + 1, w.n):
                _reflect(w, k, w.V[j])


@step
def _square(w: Block) -> None:
    """Set P and the inflation. Both are NaN if C or the weights are of no use."""
    top, usable = splat(w, 0.0), splat(w, 0.0) == 0.0
    for i in range(w.n):
        times(w.P[i], w.R, w.R[i], i + 1, min(i + 1, w.rows))
        for j in range(i):
            w.P[j, i] = w.P[i, j]
        top, usable = maximum(w.P[i, i], top), usable & (w.P[i, i] < 1.0 / _SMALLEST)
        if some(w.P[i, i] < _SMALLEST):
            for row in range(w.rows):
                usable &= (w.P[i, i] >= _SMALLEST) | (_weighted(w, row, w.C[row, i]) == 0.0)
    inflation = _inflation(w)
    ridge = where(inflation <= MOST_INFLATION, 0.0, _RIDGE * w.job.polishes)
    stand_in = where(ridge > 0.0, where(top > 0.0, top, 1.0), 0.0)  # for a column of zeros
    for j in range(w.n):
        w.P[j, j] = where(w.P[j, j] > 0.0, w.P[j, j] + ridge * w.P[j, j], stand_in)
    w.P[0, 0], w.inflation = where(usable, w.P[0, 0], nan), where(usable, inflation, nan)


@step
def _inflation(w: Block) -> Lanes:
    """That of R'R with the job's ridge, which is given only if it varies no more than R does."""
    if w.rows < w.n and not w.job.ridge:
        return splat(w, inf)
    load(w, w.ridge, w.job.ridge, w.job.ridge_stride, w.n if w.job.ridge else 0)
    definite = inverse_cholesky(w, w.J, w.P, w.ridge, w.work_1, w.work_2, w.n)
    total = splat(w, 0.0)
    for i in range(w.n):
        for j in range(i + 1):
            total += w.J[i, j] * w.J[i, j] * (w.P[j, j] + w.ridge[j])
    return where(definite & (total < inf), total, inf)


@step
def _form_basis(w: Block) -> None:
    """The columns of a shared Q. Plain floats fit the cache where lanes would not."""
    Q = plain(w.plain_Q, w.n, w.rows)
    for k in range(_depth(w)):
        if out_of_time(w):
            return
        fill(w.d, 0.0, w.rows)
        w.d[k] = 1.0
        for j in range(k, -1, -1):
            _reflect(w, j, w.d)
        for i in range(w.rows):
            Q[k, i] = lane(w.d[i], 0)


@step
def _project(w: Block, shared: bool) -> Lanes:
    """Set c = Q'd. Returns the rest, which is summed, since |d|^2 - |c|^2 would cancel."""
    depth, Q = _depth(w), plain(w.plain_Q, w.n, w.rows)
    if not shared:
        for k in range(depth):
            _reflect(w, k, w.d)
        copy(w.c, w.d, depth)
        return dot(part(w.d, depth), part(w.d, depth), w.rows - depth)
    for k in range(0, depth & -4, 4):
        _remove_four(w, Q, k)
    for k in range(depth & -4, depth):
        w.c[k] = dot(w.d, Q[k], w.rows)
        add_multiple(w.d, -w.c[k], Q[k], w.rows)
    rest = dot(w.d, w.d, w.rows)
    return rest if w.rows > depth else 0.0 * rest


@step(vectorize=True)
def _remove_four(w: Block, Q: Matrix, k: int) -> None:
    """Move the parts of d along four columns of Q into c."""
    d, p, q, r, s = w.d, Q[k], Q[k + 1], Q[k + 2], Q[k + 3]
    w.c[k], w.c[k + 1], w.c[k + 2], w.c[k + 3] = a, b, c, e = four_dots(Q, k, d, w.rows)
    for i in range(w.rows):
        d[i] = d[i] - a * p[i] - b * q[i] - c * r[i] - e * s[i]


@step
def _write_vectors(w: Block, rest: Lanes) -> None:
    """A q of NaN has the problem refused for its d, so a bad C must leave q finite."""
    n, target = w.n, places(w, w.problems, w.job.q, w.job.q_stride)
    poison = 0.0 * (rest + dot(w.c, w.c, n))
    for j in range(n):
        write_one(target, j, where(w.inflation > 0.0, poison - dot(w.R[j], w.c, j + 1), 0.0))
        write_one(target, n + j, w.c[j])
    write_one(target, 2 * n + REST, rest)
    write_one(target, 2 * n + INFLATION, w.inflation)
    write_one(target, 2 * n + NULL_SHARE, splat(w, max(_NULL, _NULL_PER_ROW * w.rows)))
