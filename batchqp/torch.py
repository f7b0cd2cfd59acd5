"""`solve` as a differentiable function of PyTorch tensors. See docs/gradients.md."""

import functools
from typing import Any

import numpy as np

from ._arrays import as_array, as_float64
from ._autodiff import layer
from ._engine.options import check_options
from ._kernels.job import CORE_AXES

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'batchqp.torch needs PyTorch: pip install "batchqp[torch]"', name="torch"
    ) from error

__all__ = ["Result", "solve"]


class Result(layer.LayerResult[torch.Tensor]):
    """A `batchqp.Result` whose attributes are tensors. `x` and `objective` are differentiable."""

    @staticmethod
    def _read(value: torch.Tensor) -> np.ndarray:
        return as_array("result", value.cpu())


def solve(
    P: Any,
    q: Any = None,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    h_lower: Any = None,
    soft: Any = None,
    soft_quadratic: Any = None,
    method: str = "auto",
    warm_start: Any = None,
    tol: float = 1e-9,
    max_iter: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Result:
    """Solve a batch of quadratic programs, differentiably.

    The arguments are those of `batchqp.solve`. Any array may be a tensor, and one that is not is a
    constant. It works under `torch.func.grad`, `vmap` and `jacrev`.

    Returns
    -------
    Result
        Tensors of the arguments' floating dtype. `x` and `objective` are differentiable once, in
        every array. A shared array gets the sum of its problems' gradients, and P a symmetric one.
        A problem that is not `solved`, or whose incoming gradient is not finite, gives zero.

    Raises
    ------
    ValueError, TypeError
        If shapes, types or options are wrong.
    """
    # The compiler must not trace into the kernels.
    run = torch.compiler.disable(_solve) if torch.compiler.is_compiling() else _solve
    arguments = (P, q, G, h, A, b, lb, ub, h_lower, soft, soft_quadratic)
    return run(arguments, warm_start, (method, tol, max_iter, time_limit, threads, progress))


def _solve(arguments: tuple[Any, ...], warm_start: Any, options: tuple[Any, ...]) -> Result:
    checked = check_options(*options)
    operands = layer.operands_of(arguments, warm_start, torch.is_tensor, _stack)
    given = [v for name, (v, _) in operands.items() if name in CORE_AXES and torch.is_tensor(v)]
    dtype, device = _dtype_of(given), max(given, key=torch.numel).device if given else "cpu"
    call = layer.Call(tuple(operands), checked)
    outputs = _Solve.apply(
        call, *(_as_tensor(name, *operand) for name, operand in operands.items())
    )
    fields = {}
    for name, value in zip(layer.FIELDS, outputs, strict=True):
        # x is copied so that the caller may edit it in place: the backward pass needs the original.
        wanted = dtype if value.is_floating_point() else value.dtype
        fields[name] = value.to(device, wanted, copy=name == "x")
    return Result(**fields)


def _stack(parts: list[Any]) -> torch.Tensor:
    tensors = [part for part in parts if torch.is_tensor(part)]
    dtype, device = _dtype_of(tensors), tensors[0].device
    return torch.stack([torch.as_tensor(part, dtype=dtype, device=device) for part in parts])


def _dtype_of(tensors: list[torch.Tensor]) -> torch.dtype:
    """As in PyTorch's arithmetic, a tensor without axes does not widen the others."""
    floats = [tensor for tensor in tensors if tensor.is_floating_point()]
    dtypes = [tensor.dtype for tensor in floats if tensor.ndim] or [t.dtype for t in floats]
    return functools.reduce(torch.promote_types, dtypes) if dtypes else torch.float64


def _as_tensor(name: str, value: Any, shape: tuple[int, ...]) -> torch.Tensor:
    if not torch.is_tensor(value):
        return _from_numpy(value, copy=True)  # autograd would not notice an edit to the original
    value = value.cpu() if name in CORE_AXES else value.detach().cpu()  # a warm start is no input
    if value.layout != torch.strided:
        value = value.to_dense()
    if value.shape == shape:
        return value
    return value.reshape(shape) if value.ndim else value.expand(shape)


def _from_numpy(array: np.ndarray, copy: bool = False) -> torch.Tensor:
    """What is broadcast stays so."""
    if array.flags.writeable and not copy:
        return torch.from_numpy(array)
    masked = isinstance(array, np.ma.MaskedArray)
    distinct = tuple(slice(None if stride or masked else 1) for stride in array.strides)
    return torch.from_numpy(as_float64(array[(*distinct, ...)]).copy()).expand(array.shape)


def _to_numpy(tensors: tuple[torch.Tensor, ...]) -> list[np.ndarray]:
    return [as_array("an argument", tensor) for tensor in tensors]


def _with_mapped_axis(tensors: tuple[torch.Tensor, ...], axes: tuple[int | None, ...]) -> list[Any]:
    pairs = zip(tensors, axes, strict=True)
    return [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in pairs]


class _Solve(torch.autograd.Function):
    """From operands to the fields of a result, in float64."""

    @staticmethod
    def forward(call: layer.Call, *operands: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(map(_from_numpy, layer.forward(call, _to_numpy(operands)).values()))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        fields = dict(zip(layer.FIELDS, output, strict=True))
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:], *(fields[name] for name in ("status", *layer.FOUND)))
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor | None) -> tuple[torch.Tensor | None, ...]:
        names, saved = ctx.call.names, ctx.saved_tensors
        needed = zip(names, ctx.needs_input_grad[1:], strict=True)
        wanted = tuple(name for name, is_needed in needed if is_needed)
        given = {k: v for k, v in zip(layer.UPSTREAM, upstream, strict=False) if v is not None}
        if not wanted or not given:
            return (None,) * (1 + len(names))
        backward = layer.Backward(ctx.call, tuple(given), wanted)
        found = _Backward.apply(backward, (), *saved, *given.values())
        return None, *map(dict(zip(wanted, found, strict=True)).get, names)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], call: layer.Call, *operands: torch.Tensor) -> Any:
        return _Solve.apply(call, *_with_mapped_axis(operands, axes[1:])), 0


class _Backward(torch.autograd.Function):
    """A function of its own, so that `vmap` can batch it and a second derivative is refused."""

    @staticmethod
    def forward(backward: layer.Backward, mapped: tuple[int, ...], *operands: torch.Tensor) -> Any:
        """`mapped` is the shape that `vmap` has put in front, over which nothing is summed."""
        arrays, gradients = _to_numpy(operands), []
        for name in backward.wanted:
            like = arrays[backward.call.names.index(name)]
            dtype = np.float64 if like.dtype == np.float64 else np.float32
            gradients.append(np.empty(mapped + like.shape[len(mapped) :], dtype))
        backward.fill(gradients, arrays)
        return tuple(map(torch.from_numpy, gradients))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """There is nothing to save."""

    @staticmethod
    def backward(ctx: Any, *upstream: torch.Tensor) -> None:
        raise NotImplementedError("batchqp.torch.solve has first derivatives only.")

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], backward: Any, mapped: Any, *operands: Any) -> Any:
        moved = _with_mapped_axis(operands, axes[2:])
        return _Backward.apply(backward, (info.batch_size, *mapped), *moved), 0
