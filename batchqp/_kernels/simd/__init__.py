"""All LLVM: numbers that hold one value for each problem of a block, and the memory behind them."""

from .block import Block, job_at, nanoseconds, open_block, with_kept_groups
from .lanes import Lanes, Mask, bits, count, lane, lowest_bit, maximum, minimum, some, sqrt, where
from .memory import Matrix, Vector, part, pick, plain, put, reshaped, splat
from .transfer import (
    places,
    prefetch,
    read_counts,
    read_one,
    read_pair,
    row_places,
    scalars,
    start_of,
    write_one,
    write_pair,
)

__all__ = [
    "Block",
    "Lanes",
    "Mask",
    "Matrix",
    "Vector",
    "bits",
    "count",
    "job_at",
    "lane",
    "lowest_bit",
    "maximum",
    "minimum",
    "nanoseconds",
    "open_block",
    "part",
    "pick",
    "places",
    "plain",
    "prefetch",
    "put",
    "read_counts",
    "read_one",
    "read_pair",
    "reshaped",
    "row_places",
    "scalars",
    "some",
    "splat",
    "sqrt",
    "start_of",
    "where",
    "with_kept_groups",
    "write_one",
    "write_pair",
]
