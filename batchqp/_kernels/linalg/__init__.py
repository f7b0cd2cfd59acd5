"""The register-blocked loops that every method shares. `benchmarks.limits.peak` times them."""

from .products import (
    column_dot,
    copy_first_lane,
    four_column_dots,
    four_dots,
    plain_times,
    times,
    transposed_times,
    values_at,
)
from .triangular import (
    factor,
    inverse_cholesky,
    lower_times,
    lower_times_sparse,
    lower_transposed_times,
    substitute_back,
    substitute_forward,
)
from .vectors import (
    absolute_dot,
    add_multiple,
    add_where,
    copy,
    copy_where,
    dot,
    fill,
    fill_where,
    largest,
    max_product,
    max_ratio,
    rescale,
    set_abs,
    set_product,
)
