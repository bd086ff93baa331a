"""What a run records of each step."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Goal:
    """A goal's name, its value for the computed solution, and the estimate of that value's error."""

    name: str
    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.name} = {self.value:.7g} +- {self.error:.2g}"


@dataclass(frozen=True, kw_only=True)
class Step:
    """The record of one step.

    Attributes
    ----------
    stage
        1 for the regularization, 2 for the PDE, with or without goals.
    dofs, cells
        The size of the system and of the mesh.
    estimate
        In stage one, the paper's ||r||^(q-1). In stage two, the estimate of the PDE's error.
    oscillation
        The part of the error of f_n that the paper's estimate cannot see. It is None where it
        is not measured: in stage two, without a tolerance, and with ``oscillation=False``.
    error
        Both together. This is what is compared with the tolerance.
    seconds
        The time of the step, with the refinement that made its mesh.
    goals
        The goals on this mesh, if the run has any. The estimate and the error are then
        those of the goal that is furthest from its tolerance.
    """

    stage: int
    dofs: int
    cells: int
    estimate: float
    oscillation: float | None
    error: float
    seconds: float
    goals: tuple[Goal, ...] = ()

    @property
    def furthest(self) -> Goal:
        """The goal whose error is the step's."""
        return min(self.goals, key=lambda goal: abs(goal.error - self.estimate))

    def __str__(self) -> str:
        if self.goals:
            return f"goals  {self.cells:>9,} cells  {self.dofs:>9,} unknowns  {self.seconds:6.2f} s  {self.furthest}"
        return (
            f"stage {self.stage}  {self.cells:>9,} cells  {self.dofs:>9,} unknowns  "
            f"estimate {self.estimate:.3e}  error {self.error:.3e}  {self.seconds:6.2f} s"
        )
