"""Equalities, eliminated before the first iteration: on them, the minimum of the cost is Y'b - Hq.

J'J inverts P. A constraint's *image* is J times its row, less its part in the span of the
equalities' images. Those of the variables are the rows of F, and H is FF'. Row i of Y raises
equality i alone, and is zero for one that depends on the others. It takes the place of its image.

The steps take lanes, or the plain floats of matrices that the batch shares. Sums of those may be
reordered, so their length is read from the job: a kernel for one n then gives the same bits.
"""

from ..compiler.jit import step
from ..contract.tolerances import INDEPENDENT
from ..deadline import cut_short
from ..linalg import add_multiple, copy, dot, fill
from ..linalg.gram import lower_times_rows
from ..simd import Block, Lanes, Matrix, Vector, some, where


@step(inline=False)
def find_images(w: Block, images: Matrix, J: Matrix, C: Matrix, squares: Vector) -> None:
    """Set `squares` to the images' squared lengths, from before the equalities were taken out."""
    lower_times_rows(w, images, J, C, w.rows, w.job.n)
    for j in range(w.n):
        for i in range(w.n):
            images[w.rows + j, i] = J[i, j]
    for i in range(w.live):
        squares[i] = dot(images[i], images[i], w.job.n)
    for i in range(w.job.p):
        if cut_short(w):
            return
        _eliminate(w, images, i, C[i], squares[i])
    fill(images[w.constraints], 0.0, w.job.n)


@step
def _eliminate(w: Block, images: Matrix, i: int, row: Vector, square: Lanes) -> None:
    """A step of modified Gram-Schmidt. The spare image holds the new row of Y meanwhile."""
    image, lift = images[i], images[w.constraints]
    left = dot(image, image, w.job.n)
    inverse = where(left > INDEPENDENT * square, 1.0 / left, 0.0)
    for k in range(i + 1, w.constraints):
        share = inverse * dot(images[k], image, w.job.n)
        if some(share != 0.0):
            add_multiple(images[k], -share, image, w.job.n)
        if k >= w.rows:
            lift[k - w.rows] = share
    copy(image, lift, w.job.n)
    for k in range(i):
        add_multiple(images[k], -dot(images[k], row, w.job.n), lift, w.job.n)
