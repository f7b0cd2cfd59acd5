"""`LinearMPC`: the controller."""

import copy
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import FLOAT, as_array, broadcasts_to
from .._engine.options import check_options
from .._solver import Solver
from ._condensed import Condensed
from ._model import Model, fleet_shape
from ._plan import Plan
from ._runaway import replan_runaways, runaway_scale


class LinearMPC:
    """A model predictive controller for one linear plant or a fleet. Call it with states.

    Each call finds the inputs u[0] to u[N-1] that minimise half the sum over the horizon of ::

        |x[k+1] - x_ref|_Q^2  +  |u[k] - u_ref|_R^2  +  |u[k] - u[k-1]|_R_rate^2

        where  x[k+1] = A x[k] + B u[k] + offset,   y[k+1] = C x[k+1]

    within the limits. An array's leading axes are plants, and broadcast as in NumPy.

    Parameters
    ----------
    A : array_like, (..., nx, nx)
    B : array_like, (..., nx, nu)
    Q, R : array_like, (..., nx, nx) and (..., nu, nu)
        Positive semidefinite weights. A scalar weight is that multiple of the identity.
    Q_terminal : array_like, (..., nx, nx), or "lqr", optional
        Replaces Q for the last state. "lqr" is the infinite-horizon cost of the last step's A, B,
        Q and R, for which R must be definite.
    horizon : int
        N, the number of steps planned.
    R_rate : array_like, (..., nu, nu), optional
        The weight on the change of the input from one step to the next.
    C : array_like, (..., ny, nx), optional
    u_min, u_max, du_min, du_max : array_like, (..., nu), optional
        Limits on the inputs, and on their change in one step. A scalar stands for a whole vector,
        and infinity is no limit.
    x_min, x_max, y_min, y_max : array_like, (..., nx) and (..., ny), optional
        Limits on the predicted states and outputs. They do not apply to the state given.
    soft, soft_quadratic : dict, optional
        From "u", "du", "x" or "y" to weights w and v, shaped as those limits. Each step may then
        break them by s, at a cost of ``w*s + v*s**2/2``. An infinite weight keeps a limit hard.
    time_varying : str or iterable of str
        The arguments, here or of a call, that have an axis of `horizon` steps just before their
        own axes. Entry k belongs to u[k] and x[k+1].
    method, tol, max_iter, time_limit, threads
        As in `batchqp.Solver`.

    Examples
    --------
    >>> mpc = LinearMPC([[1, 1], [0, 1]], [[0], [1]], 1, 1, horizon=10, u_min=-1, u_max=1)
    >>> mpc([10, 0]).u.round(6)
    array([-1.])
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        Q_terminal: ArrayLike | str | None = None,
        *,
        horizon: int,
        R_rate: ArrayLike | None = None,
        C: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        soft: Mapping[str, ArrayLike] | None = None,
        soft_quadratic: Mapping[str, ArrayLike] | None = None,
        time_varying: str | Iterable[str] = (),
        method: str = "auto",
        tol: float = 1e-9,
        max_iter: int | None = None,
        time_limit: float | None = None,
        threads: int | None = None,
    ) -> None:
        self._options = check_options(method, tol, max_iter, time_limit, threads)._asdict()
        self._lock = threading.Lock()
        self._solver: Solver | None = None
        self._fleet: tuple[int, ...] | None = None
        given: dict[str, Any] = dict(A=A, B=B, Q=Q, R=R, Q_terminal=Q_terminal, R_rate=R_rate, C=C)
        given |= dict(u_min=u_min, u_max=u_max, du_min=du_min, du_max=du_max)
        given |= dict(x_min=x_min, x_max=x_max, y_min=y_min, y_max=y_max)
        given |= dict(soft=soft, soft_quadratic=soft_quadratic)
        self._given = _own_copies(given)
        self._qp, self._scale = self._condense(self._given, horizon, time_varying)
        self._changed: dict[str, np.ndarray] = {}
        self._previous = np.zeros(self._qp.model.sizes["u"])

    def _condense(
        self, given: dict[str, Any], horizon: int, time_varying: Any
    ) -> tuple[Condensed, np.ndarray | None]:
        with np.errstate(all="ignore"):
            model = Model(given, horizon, time_varying)
            return Condensed(model, self._options["tol"]), runaway_scale(model)

    def __call__(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        u_previous: ArrayLike | None = None,
    ) -> Plan:
        """Plan from these states, starting from each plant's last active limits.

        The first call fixes the fleet's shape until `reset`, and loads every kernel.

        Parameters
        ----------
        x : array_like, (..., nx)
        x_ref, u_ref : array_like, (..., nx) and (..., nu), optional
            The references for this call. They are zero if left out.
        offset : array_like, (..., nx), optional
            A known term of the dynamics, such as a disturbance or what a linearisation leaves.
        u_previous : array_like, (..., nu), optional
            The input now applied, from which the first change is measured. The default is the
            last finite `u` that each plant was given, and zero at first.

        Returns
        -------
        Plan
            Bad numbers or conflicting limits set that plant's `status`, and touch no other.
        """
        signals = dict(x=x, x_ref=x_ref, u_ref=u_ref, offset=offset, u_previous=u_previous)
        with self._lock, np.errstate(all="ignore"):
            qp, parameters = self._qp, self._parameters(signals)
            vectors, feedback = qp.vectors(parameters)
            if self._solver is None:
                self._solver = Solver(**qp.fixed, **vectors, **self._options)  # type: ignore[arg-type]
                self._fleet, self._changed = parameters.shape[:-1], {}
            found = self._solver.solve(**vectors, **self._changed)
            self._changed = {}
            plan = Plan(qp, parameters, found, qp.first_input(feedback, found.x))
            if self._scale is not None:
                replan_runaways(plan, self._scale, self._options)
            if plan.status.any() if self._fleet else plan.status:  # SOLVED is 0
                self._remember_finite(parameters[..., qp.columns["u_previous"]], plan.u)
            else:
                self._previous = plan.u.copy()
            return plan

    def _parameters(self, signals: dict[str, Any]) -> np.ndarray:
        """Each plant's signals in one vector."""
        columns, fleet = self._qp.columns, self._fleet
        if fleet is None:
            flat = {k: self._flat(k, v) for k, v in signals.items() if v is not None}
            shapes = {name: array.shape[:-1] for name, array in flat.items()}
            fleet = fleet_shape({"the model": self._qp.model.shape} | shapes)
        parameters = np.zeros((*fleet, self._qp.parameters))
        parameters[..., columns["u_previous"]] = self._previous
        for name, value in signals.items():
            if value is None and name != "x":
                continue
            place = parameters[..., columns[name]]
            plain = type(value) is np.ndarray and value.dtype is FLOAT
            fits = plain and value.shape in (place.shape, place.shape[-1:])
            if not fits or name in self._qp.model.time_varying:
                value = self._flat(name, value)
                _check_fleet(name, value.shape[:-1], fleet)
            place[...] = value
        return parameters

    def _flat(self, name: str, value: Any) -> np.ndarray:
        array = self._qp.model.checked(name, value)
        if name in self._qp.model.time_varying:
            return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
        return array

    def _remember_finite(self, *inputs: np.ndarray) -> None:
        """A plant with no input keeps its last one, so that it can recover at the next step."""
        for u in inputs:
            self._previous = np.where(np.isfinite(u).all(-1, keepdims=True), u, self._previous)

    def update(self, **changed: Any) -> None:
        """Replace the model's matrices, weights or limits, named as in the constructor.

        None removes one. The previous inputs are kept, and so is the warm start if the same
        entries are limited. If this raises, nothing changes.
        """
        with self._lock:
            if unknown := changed.keys() - self._given.keys():
                raise TypeError(
                    f"update got {min(unknown)!r}, but takes only: {', '.join(self._given)}."
                )
            old, given = self._qp, self._given | _own_copies(changed)
            new, scale = self._condense(given, old.model.horizon, old.model.time_varying)
            if new.columns != old.columns:
                raise ValueError(
                    f"A and B would have {new.model.sizes['x']} states and {new.model.sizes['u']}"
                    f" inputs, but had {old.model.sizes['x']} and {old.model.sizes['u']}."
                )
            if self._fleet is not None:
                _check_fleet("the new model", new.model.shape, self._fleet)
            if new.rows != old.rows or new.fixed.keys() != old.fixed.keys():
                self._solver = None
            self._given, self._qp, self._scale, self._changed = given, new, scale, new.fixed

    def reset(self) -> None:
        """Forget the previous inputs, the warm start and the fleet's shape."""
        with self._lock:
            self._solver = self._fleet = None
            self._previous = np.zeros(self._qp.model.sizes["u"])

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = self.__dict__ | dict(_solver=copy.copy(self._solver))
        del state["_lock"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def __repr__(self) -> str:
        model = self._qp.model
        return (
            f"LinearMPC({model.sizes['x']} states, {model.sizes['u']} inputs,"
            f" horizon={model.horizon}, {len(self._qp.rows)} limits)"
        )


def _own_copies(given: Mapping[str, Any]) -> dict[str, Any]:
    """`update` reads the arguments again, by when the caller may have changed them."""
    copies = {}
    for name, value in given.items():
        if isinstance(value, Mapping):
            value = _own_copies(value)
        elif value is not None and not (name == "Q_terminal" and isinstance(value, str)):
            value = as_array(name, value).copy()
        copies[name] = value
    return copies


def _check_fleet(name: str, shape: tuple[int, ...], fleet: tuple[int, ...]) -> None:
    if shape and not broadcasts_to(shape, fleet):
        raise ValueError(
            f"{name} has the plant axes {shape}, but this controller's fleet has {fleet}."
            " Call reset() before changing the fleet."
        )
