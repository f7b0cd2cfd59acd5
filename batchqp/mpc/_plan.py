"""`Plan`: what a controller returns."""

from functools import cached_property
from typing import Any

import numpy as np

from .._explain import raise_unless
from .._result import Result
from .._status import Status
from ._condensed import Condensed

_LISTED = 8
_SENTENCES = {
    Status.SOLVED: "the plan is optimal, checked against the optimality conditions.",
    Status.LOCAL_MINIMUM: "a weight is not positive semidefinite, so the plan is a local minimum.",
    Status.UNBOUNDED: "the cost falls for ever. Q, R and R_rate must be positive semidefinite.",
    Status.MAX_ITER: "it stopped at max_iter, and the plan may break limits.",
    Status.TIME_LIMIT: "it stopped at time_limit, and the plan may break limits or be NaN.",
    Status.INVALID_INPUT: "this plant's state, references or model hold NaN or infinity, a soft"
    ' weight is negative, or Q_terminal="lqr" has no solution for it.',
    Status.UNSUPPORTED: 'the method asked for cannot take this problem. Use method="auto".',
    Status.NUMERICAL_ERROR: "no plan could be verified. If the inputs cannot stop the plant from"
    " diverging, shorten the horizon.",
}


class Plan:
    """One step of a `LinearMPC`. Every attribute has the fleet's leading axes.

    Attributes
    ----------
    u : ndarray, (..., nu)
        The input to apply now. It is NaN for a plant that is infeasible or has invalid input.
    inputs : ndarray, (..., horizon, nu)
        The planned inputs, starting with `u`.
    states : ndarray, (..., horizon + 1, nx)
        The predicted states, starting with the one given.
    outputs : ndarray, (..., horizon, ny)
        The outputs of ``states[..., 1:, :]``.
    objective : ndarray or float
        The plan's cost, with the penalties of soft limits.
    status, solved, iterations
        As in `batchqp.Result`.
    """

    def __init__(self, qp: Condensed, parameters: np.ndarray, found: Result, u: np.ndarray) -> None:
        """Plans come from calling a `LinearMPC`. The constructor is private."""
        self.u, self._qp, self._parameters, self._found = u, qp, parameters, found
        self._rows = qp.rows

    # Trajectories are made on first use: most steps read only `u`.
    @cached_property
    def inputs(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            inputs = self._qp.inputs(self._parameters, self._found.x)
        inputs[..., 0, :] = self.u
        return inputs

    @cached_property
    def states(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._qp.states(self._parameters, self._found.x)

    @cached_property
    def outputs(self) -> np.ndarray:
        return np.einsum("...ij,...j->...i", self._qp.model.steps("C"), self.states[..., 1:, :])

    @cached_property
    def objective(self) -> Any:
        with np.errstate(all="ignore"):
            return self._found.objective + self._qp.constant(self._parameters)

    @property
    def status(self) -> Any:
        return self._found.status

    @property
    def solved(self) -> Any:
        return self._found.solved

    @property
    def iterations(self) -> Any:
        return self._found.iterations

    def explain(self, index: Any = ()) -> str:
        """Say what happened to one plant, naming any limits that conflict."""
        one = self._found._one(index)
        sentence = self._conflict(one.z) if one.status == Status.INFEASIBLE else None
        return f"{one.status.name}: {sentence or _SENTENCES[one.status]}"

    def _conflict(self, certificate: np.ndarray) -> str:
        names = [
            f"{kind}_{'max' if z > 0 else 'min'}[{entry}] at step {step + (kind in ('x', 'y'))}"
            for (kind, step, entry), z in zip(self._rows, certificate, strict=True)
            if abs(z) > 0
        ]
        if not names:
            return "a lower limit is above its upper limit."
        more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
        return f"no inputs meet {', '.join(names[:_LISTED])}{more}. Relax one, or make it soft."

    def raise_for_status(self) -> None:
        """Raise `RuntimeError`, explaining the first failure, unless every plant is solved."""
        raise_unless(self.solved, self.explain, "plants are not solved")

    def __getstate__(self) -> dict[str, Any]:
        """The trajectories, in place of the much larger maps that make them."""
        kept = ("u", "inputs", "states", "outputs", "objective", "_found", "_rows")
        return {name: getattr(self, name) for name in kept}

    def __repr__(self) -> str:
        return f"Plan(u of shape {self.u.shape}: {self._found._counts()})"
