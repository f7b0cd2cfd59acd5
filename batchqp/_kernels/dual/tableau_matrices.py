"""The tableau of a problem's constraints, and the way from its multipliers back to x.

`presolve.equalities` defines H, Y and the images. Where the batch shares its matrices, the first
lane speaks for all, and the results are plain floats that products spread as they read them.
"""

from ..compiler.jit import step
from ..contract.layout import MOST_OWN_ORDER
from ..contract.tolerances import INDEPENDENT
from ..linalg import copy_first_lane, dot, fill, plain_times, times, transposed_times
from ..linalg.gram import set_gram
from ..presolve.equalities import find_images
from ..simd import Block, Matrix, Vector, plain, some, sqrt, where
from ..simd.memory import corner
from ..structure.convexity import invert_if_definite
from . import tableau
from .tableau import is_plain

MATRICES = dict(
    usable=(),  # 1 where P is definite
    images=("constraints_1", "n"),
    H=("n_1", "n_plain"),
)
SCRATCH = dict(J=("n", "n"), plain_J=("n", "n_plain"), normals=("rows_1", "n_plain"), move=("n",))


@step(inline=False)
def build(w: Block, new_cost: bool) -> None:
    w.order = w.live - w.job.p
    fits = is_plain(w) or w.order <= MOST_OWN_ORDER
    if new_cost or w.job.kept_matrices:
        w.usable = where(invert_if_definite(w, w.J) & fits, 1.0, 0.0)
    if is_plain(w) and some(w.usable > 0.0):
        _build_plain(w)
    elif some(w.usable > 0.0):
        _build(w, w.images, w.J, w.C, w.wide_1, tableau.own(w))


@step
def _build_plain(w: Block) -> None:
    J, C, images = plain(w.plain_J, w.n, w.n), plain(w.normals, w.rows_1, w.n), _plain_images(w)
    scale = plain(w.wide_1, 1, w.constraints_1)[0]
    copy_first_lane(J, w.J, w.n, w.n)
    copy_first_lane(C, w.C, w.rows_1, w.n)
    _build(w, images, J, C, scale, tableau.shared(w))
    fill(scale, 1.0, w.n_1)
    set_gram(w, plain(w.H, w.n_1, w.n_1), corner(images, w.rows, 0), scale, w.n, w.job.n)


@step
def _build(w: Block, images: Matrix, J: Matrix, C: Matrix, squares: Vector, K: Matrix) -> None:
    p = w.job.p
    find_images(w, images, J, C, squares)
    for i in range(w.order):
        image, whole = images[p + i], squares[p + i]
        left = dot(image, image, w.job.n) if p else whole
        square = where(left > INDEPENDENT * whole, left, whole)
        w.scale[i] = squares[i] = where(square > 0.0, 1.0 / sqrt(square), 0.0)
    squares[w.order] = 0.0
    set_gram(w, K, corner(images, p, 0), squares, w.order, w.job.n)
    fill(K[w.order], 0.0, w.order + 1)


@step
def _plain_images(w: Block) -> Matrix:
    return plain(w.images, w.constraints_1, w.n)


@step
def push(w: Block, gradient: Vector) -> None:
    """x -= H gradient"""
    H = plain(w.H, w.n, w.n + 1)
    if not is_plain(w):
        _through_images(w, gradient)
    elif w.is_tiny:
        times(w.move, H, gradient, w.n, w.n)
    else:
        plain_times(w.move, H, gradient, w.n, w.n)
    for j in range(w.n):
        w.x[j] -= w.move[j]


@step(inline=False)
def _through_images(w: Block, gradient: Vector) -> None:
    F = corner(w.images, w.rows, 0)
    transposed_times(w.work_1, F, gradient, w.n, w.n)
    times(w.move, F, w.work_1, w.n, w.n)


@step
def lift(w: Block, out: Vector, b: Vector) -> None:
    """out = Y'b"""
    if is_plain(w):
        transposed_times(out, _plain_images(w), b, w.job.p, w.n)
    else:
        transposed_times(out, w.images, b, w.job.p, w.n)


@step
def restore_multipliers(w: Block, gradient: Vector) -> None:
    """Set the equalities' entries of `z` to those that cancel this gradient."""
    if is_plain(w):
        times(w.z, _plain_images(w), gradient, w.job.p, w.n)
    else:
        times(w.z, w.images, gradient, w.job.p, w.n)
