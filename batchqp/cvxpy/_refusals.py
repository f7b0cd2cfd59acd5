"""Models that cannot be solved here, and the part of each that is at fault."""

from typing import Any

import cvxpy as cp

from ._internals import Tensors, canonical

_ERRORS = cp.error.DCPError, cp.error.DPPError, cp.SolverError
_NEEDS = dict.fromkeys(["boolean", "integer"], "integer variables")
_NEEDS |= dict.fromkeys(["PSD", "NSD"], "semidefinite cone")


def label(item: Any) -> str:
    """A constraint or an objective in few words."""
    text = " ".join(str(item).split())
    return text if len(text) <= 70 else f"{text[:40]} ... {text[-25:]}"


def check_model(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is a {type(problem).__name__}.")
    if not problem.variables():
        raise ValueError("the problem has no variables.")
    for leaf in problem.variables() + problem.parameters() + problem.constants():
        if leaf.is_complex():
            raise ValueError(f"{label(leaf)} is complex, and batchqp solves real problems only.")
    for variable in problem.variables():
        for kind, needs in _NEEDS.items():
            if variable.attributes[kind]:
                raise ValueError(f"{variable.name()} is {kind}, and batchqp has no {needs}.")


def canonical_or_refuse(problem: cp.Problem, extra: list[Any]) -> Tensors:
    """The tensors of a copy of the problem that has some more constraints."""
    try:
        return canonical(problem.objective, problem.constraints + extra)
    except _ERRORS as error:
        failure = error
    parts: dict[str, Any] = {f"the objective ({label(problem.objective)})": (problem.objective, [])}
    for k, constraint in enumerate(problem.constraints):
        parts[f"constraint {k} ({label(constraint)})"] = cp.Minimize(0), [constraint]
    for name, (objective, constraints) in parts.items():
        try:
            canonical(objective, [*constraints, cp.Variable() == 0])
        except _ERRORS as error:
            raise ValueError(f"{name} {_reason(error, constraints)}") from None
    raise ValueError(f"the problem {_reason(failure, [])}") from failure


def _reason(error: Exception, constraints: list[Any]) -> str:
    if isinstance(error, cp.error.DCPError):
        return "is not convex by CVXPY's rules (DCP)."
    if isinstance(error, cp.error.DPPError):
        return (
            "is not DPP, so its arrays are not affine in the parameters. Make a product or a"
            " function of parameters a parameter of its own, or name one factor with a variable."
        )
    if any(isinstance(constraint, cp.FiniteSet) for constraint in constraints):
        return "needs integer variables, and batchqp has none."
    return (
        "needs a cone, and batchqp solves QPs and LPs only. Constraints must be piecewise linear,"
        " and the objective may add squares: write sum_squares(r) for norm(r)."
    )
