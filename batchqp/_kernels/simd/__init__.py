"""All LLVM: numbers that hold one value for each problem of a block, and the memory behind them."""

from .block import BLOCK, Block, job_at, nanoseconds, open_block, with_kept_groups
from .lanes import Lanes, Mask, bits, count, lane, lowest_bit, maximum, minimum, some, sqrt, where
from .memory import Matrix, Vector, matrix_at, part, pick, plain, put, reshaped, splat
from .transfer import (
    places,
    prefetch,
    read_counts,
    read_one,
    read_pair,
    read_vector,
    row_places,
    scalars,
    start_of,
    write_in_order,
    write_one,
    write_pair,
)
