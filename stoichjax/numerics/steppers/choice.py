"""The `solver` argument of sweeps and studies."""

from typing import TYPE_CHECKING, TypeAlias, Union

if TYPE_CHECKING:
    import diffrax

    from stoichjax.numerics.steppers.diffrax_solvers import DiffraxStepper

SolverChoice: TypeAlias = Union[str, "diffrax.AbstractSolver", None]

AUTOMATIC = "auto"
"""The name of the default: the tuned Tsit5, with Rodas4 wherever the model is stiff."""


def chosen_stepper(solver: SolverChoice) -> "DiffraxStepper | None":
    """The stepper of a diffrax solver, or None for the default."""
    if solver is None or (isinstance(solver, str) and solver.lower() == AUTOMATIC):
        return None
    from stoichjax.numerics.steppers.diffrax_solvers import DiffraxStepper, adaptive_solver

    return DiffraxStepper(adaptive_solver(solver))
