"""A controller's arrays, checked against each other and given a step axis each."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._arrays import as_array, as_float64, check_size
from .._kernels.contract.tolerances import INFINITE
from ._riccati import steady_cost

#: What can be limited, in the order of the QP's rows, and the signal whose length it has.
LIMITED = dict(u="u", du="u", x="x", y="y")
#: What a call takes, in the order of the parameter vector.
SIGNALS = dict(x="x", u_previous="u", x_ref="x", u_ref="u", offset="x")
WEIGHTS = ("Q", "R", "Q_terminal", "R_rate")
PENALTIES = ("soft", "soft_quadratic")

#: The own axes of every array.
_AXES = (
    dict(A="xx", B="xu", Q="xx", R="uu", Q_terminal="xx", R_rate="uu", C="yx")
    | {f"{kind}_{side}": axis for kind, axis in LIMITED.items() for side in ("min", "max")}
    | {f"{name}[{kind!r}]": axis for kind, axis in LIMITED.items() for name in PENALTIES}
    | SIGNALS
)
_MAY_VARY = [k for k in _AXES if k not in ("Q_terminal", "x", "u_previous") and "[" not in k]
_NOUNS = dict(x="states", u="inputs", y="outputs")


class Model:
    """`arrays` holds float64 copies of shape (plants..., 1 or horizon, own axes...)."""

    def __init__(self, given: dict[str, Any], horizon: Any, time_varying: Any) -> None:
        self.horizon, self.time_varying = _horizon(horizon), _names(time_varying)
        self.sizes = _sizes(given)
        check_size("horizon times inputs", 0, self.horizon * self.sizes["u"])
        self.arrays: dict[str, np.ndarray] = {}
        for name, value in _flattened(given).items():
            array = self.checked(name, value).copy()
            if name not in self.time_varying:
                array = np.expand_dims(array, -1 - len(_AXES[name]))
            self.arrays[name] = _cleaned(name, array)
        self.shape = fleet_shape({name: self._plant_axes(name) for name in self.arrays})
        if isinstance(given["Q_terminal"], str):
            last = (self.arrays[name][..., -1:, :, :] for name in "ABQR")
            self.arrays["Q_terminal"] = steady_cost(*last)

    def checked(self, name: str, value: Any) -> np.ndarray:
        """`value` with all its own axes, after a step axis if it varies in time."""
        array, axes = as_float64(as_array(name, value)), _AXES[name]
        own = tuple(self.sizes[axis] for axis in axes)
        expected = (self.horizon,) * (name in self.time_varying) + own
        if array.ndim == 0 and name in WEIGHTS:
            return np.broadcast_to(np.diag(np.full(own[0], array)), expected)
        if array.ndim == 0 and (name != "x" and len(own) == 1 or math.prod(own) == 1):
            return np.broadcast_to(array, expected)
        if array.shape[-len(expected) :] == expected:
            return array
        counts = " and ".join(f"{self.sizes[axis]} {_NOUNS[axis]}" for axis in dict.fromkeys(axes))
        steps = f" at each of {self.horizon} steps" if name in self.time_varying else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but the model has {counts}{steps}:"
            f" expected (..., {', '.join(map(str, expected))})."
        )

    def _plant_axes(self, name: str) -> tuple[int, ...]:
        return self.arrays[name].shape[: -1 - len(_AXES[name])]

    def steps(self, name: str, absent: float = 0.0) -> np.ndarray:
        """An array with an entry for every step, as a view."""
        own = tuple(self.sizes[axis] for axis in _AXES[name])
        if name not in self.arrays:
            return np.broadcast_to(absent, (self.horizon, *own))
        return np.broadcast_to(self.arrays[name], (*self._plant_axes(name), self.horizon, *own))

    def state_weights(self) -> np.ndarray:
        """The weights of states 1 to `horizon`."""
        if "Q_terminal" not in self.arrays:
            return self.steps("Q")
        is_last = np.arange(self.horizon)[:, None, None] == self.horizon - 1
        return np.where(is_last, self.arrays["Q_terminal"], self.steps("Q"))

    def penalties(self, kind: str) -> list[np.ndarray]:
        """The l1 and quadratic weights of one kind of limit. Infinity makes a limit hard."""
        names = [f"{name}[{kind!r}]" for name in PENALTIES]
        absent = 0.0 if any(name in self.arrays for name in names) else np.inf
        return [self.steps(name, absent) for name in names]

    def hard_limits(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of one kind, with the soft ones removed."""
        hard = np.maximum(*self.penalties(kind)) >= INFINITE
        lower, upper = self.steps(f"{kind}_min", -np.inf), self.steps(f"{kind}_max", np.inf)
        return np.where(hard, lower, -np.inf), np.where(hard, upper, np.inf)

    def columns(self) -> dict[str, slice]:
        """Where each signal is in the parameter vector."""
        columns, start = {}, 0
        for name, axis in SIGNALS.items():
            length = self.sizes[axis] * (self.horizon if name in self.time_varying else 1)
            columns[name], start = slice(start, start + length), start + length
        return columns

    def of_plants(self, fleet: tuple[int, ...], which: np.ndarray) -> "Model":
        """The model of some plants of a fleet, counted through all its axes."""
        part = Model.__new__(Model)
        part.__dict__.update(self.__dict__, shape=which.shape, arrays={})
        for name, array in self.arrays.items():
            part.arrays[name] = pick(array, 1 + len(_AXES[name]), fleet, which)
        return part


def pick(array: np.ndarray, own_axes: int, fleet: tuple[int, ...], which: np.ndarray) -> np.ndarray:
    """The entries of some plants, from an array that may be shared."""
    fleet = fleet or (1,)
    whole = np.broadcast_to(array, fleet + array.shape[array.ndim - own_axes :])
    return whole[np.unravel_index(which, fleet)]


def fleet_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the plant axes do not broadcast together: {found}. An array with a step axis must be"
            " named in time_varying."
        ) from None


def _horizon(horizon: Any) -> int:
    message = f"horizon is {horizon!r}, but must be an integer, 1 or more."
    if isinstance(horizon, bool) or not isinstance(horizon, numbers.Integral):
        raise TypeError(message)
    if horizon < 1:
        raise ValueError(message)
    return int(horizon)


def _names(time_varying: Any) -> frozenset[str]:
    message = f"time_varying is {time_varying!r}, but must hold names from: {', '.join(_MAY_VARY)}."
    if not isinstance(time_varying, Iterable):
        raise TypeError(message)
    names = [time_varying] if isinstance(time_varying, str) else list(time_varying)
    if not all(name in _MAY_VARY for name in names):
        raise ValueError(message)
    return frozenset(names)


def _sizes(given: dict[str, Any]) -> dict[str, int]:
    for name in "ABQR":
        if given[name] is None:
            raise TypeError(f"{name} is None, but must be an array.")
    shapes = {k: as_array(k, given[k]).shape or (1, 1) for k in "ABC" if given[k] is not None}
    for name, shape in shapes.items():
        if len(shape) < 2 or 0 in shape[-2:]:
            rows, columns = (_NOUNS[axis] for axis in _AXES[name])
            raise ValueError(f"{name} has shape {shape}, but must be (..., {rows}, {columns}).")
    if "C" not in shapes and (given["y_min"] is not None or given["y_max"] is not None):
        raise ValueError("y_min or y_max was given without C, which defines the outputs.")
    return dict(x=shapes["A"][-1], u=shapes["B"][-1], y=shapes.get("C", (0, 0))[-2])


def _flattened(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are arrays, with an entry for each kind of soft limit."""
    arrays = {name: value for name, value in given.items() if value is not None}
    if isinstance(terminal := given["Q_terminal"], str):
        if terminal != "lqr":
            raise ValueError(f'Q_terminal is {terminal!r}, but must be a matrix, "lqr" or None.')
        del arrays["Q_terminal"]
    limited = [kind for kind in LIMITED if f"{kind}_min" in arrays or f"{kind}_max" in arrays]
    for name in PENALTIES:
        weights = arrays.pop(name, {})
        if not isinstance(weights, Mapping):
            raise TypeError(
                f"{name} is a {type(weights).__name__}, but must be a dict from kinds of limit to"
                " weights, such as {'x': 100.0}."
            )
        for kind, weight in weights.items():
            if kind not in limited:
                raise ValueError(
                    f"{name} has the key {kind!r}, but the kinds of limit given are {limited}."
                )
            arrays[f"{name}[{kind!r}]"] = weight
    return arrays


def _cleaned(name: str, array: np.ndarray) -> np.ndarray:
    if name in WEIGHTS:
        return (array + array.swapaxes(-1, -2)) / 2
    if name.endswith(("_min", "_max")):  # each step shifts them, which must not make one finite
        return np.where(abs(array) >= INFINITE, np.copysign(np.inf, array), array)
    return array
