"""The sites of a run, which are solved for and read on one mesh after another."""

from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array

from ..cells.nodes import sum_by
from ..estimators.goals.enriched import EnrichedProblem
from ..estimators.goals.vectors import to_array
from ..estimators.protocol import Solved
from ..sources.base import Source
from ..sources.dipole import has_dipoles
from ..sources.exchange import Exchange
from ..sources.places import Filaments, check_parts, filaments_of
from .checks import check_held, check_names, warn_of_high_floors
from .coupled import Answer, Coupled
from .equations import Equations, PanelLaw
from .errors import Changes, ExchangeErrors, Setting
from .goals import PanelGoals
from .layout import cleared, first_layout, layout
from .medium import Medium
from .network import Junctions
from .profiles import ExchangeProfile, Terminal
from .reading import Reading
from .sites import Sites
from .users import UsersProblem


@dataclass(frozen=True)
class SolvedWithSites(Solved):
    """A solved problem with exchanges or probes. ``known`` is the part of the source whose strength was given."""

    known: Source
    setting: Setting

    @cached_property
    def source(self) -> Source:
        """The source that f_n stands for, with the strengths that were solved for."""
        answer = self.setting.answer
        return self.known + answer.equations.reading.placed.source(answer.flows) if len(answer.flows) else self.known

    def further(self, enriched: EnrichedProblem) -> ExchangeErrors:
        """State the equations of the sites for the enriched problem. Collective."""
        return ExchangeErrors(enriched, self.setting)

    def profiles(self) -> dict[str, ExchangeProfile]:
        """Give the profile of each exchange, by name. Collective."""
        return _profiles(self.setting.answer, self.setting.junctions)


class Coupling:
    """Some exchanges beside a ``known`` source, and the probes of some goals. All methods are collective.

    ``field`` is the number of the field that the source feeds. The panels of each mesh are those of the last, with the
    changes that its estimate has asked for.
    """

    def __init__(
        self, known: Source, exchanges: list[Exchange], goals: PanelGoals, field: int, mesh: fd.MeshGeometry
    ) -> None:
        self._known, self._goals, self._field = known, goals, field
        self.sites = Sites(exchanges, goals.probes, mesh)
        check_names(self.sites)
        self._junctions = Junctions(self.sites)
        self._changes: Changes | None = None
        self._coupled: Coupled | None = None

    def _reading(self, problem: fd.NonlinearVariationalProblem, medium: Medium, known: Filaments) -> Reading:
        if self._changes is None:
            check_parts(self.sites.parts, medium.cells)
            placed, shells = first_layout(self.sites, medium, not has_dipoles(self._known))
            is_new = shells.radii > 0
        else:
            placed, shells = layout(self._changes.made(), medium)
            is_new = np.isin(placed.panels.items, self._changes.panels.items[self._changes.shrinks > 0])
        placed, shells = cleared(placed, shells, known, is_new)
        return Reading(placed, shells, problem.u.function_space(), self._field)

    def solve(self, solver: fd.NonlinearVariationalSolver, f: fd.Function) -> SolvedWithSites:
        """Solve a problem in which f holds the known source. The same solver may be given again, with other data."""
        coupled, medium = self._coupled, Medium(solver._problem, f, self._field)
        known = filaments_of(self._known, medium.cells)
        if self._changes is None or (coupled is not None and coupled.users.solver is solver):
            check_held(self.sites, medium)
            warn_of_high_floors(self.sites)
        if (
            coupled is None
            or coupled.users.solver is not solver
            or not medium.is_same_as(coupled.reading.placed.medium)
        ):
            self.destroy()
            coupled = Coupled(UsersProblem(solver, f), self._reading(solver._problem, medium, known), self._junctions)
        self._coupled, medium = coupled, coupled.reading.placed.medium
        answer = coupled.solve(known)
        if not medium.is_linear:
            medium = Medium(solver._problem, f, self._field)
        setting = Setting(answer, coupled, self._junctions, medium, known, self._goals, self._no_changes(answer))
        return SolvedWithSites(solver, f, answer.start, self._known, setting)

    def read(self, solved: Solved) -> SolvedWithSites:
        """Add the probes to a problem that has no exchanges, and has been solved."""
        medium, u = Medium(solved.problem, solved.f_n, self._field), to_array(solved.problem.u)
        known, none = filaments_of(self._known, medium.cells), np.empty(0)
        reading = self._reading(solved.problem, medium, known)
        equations = Equations(reading, PanelLaw(reading.placed, self._junctions), known, none, csr_array((0, len(u))))
        answer = Answer(equations, None, u, none, none.astype(bool), solved.start)
        setting = Setting(answer, None, self._junctions, medium, known, self._goals, self._no_changes(answer))
        return SolvedWithSites(solved.solver, solved.f_n, solved.start, self._known, setting)

    def _no_changes(self, answer: Answer) -> Changes:
        reading = answer.equations.reading
        panels = reading.placed.panels
        panels = replace(panels, is_cut_off=np.pad(answer.is_cut_off, (0, len(panels) - panels.exchanging)))
        self._changes = Changes(panels, reading.shells.radii, *np.zeros((2, len(panels)), dtype=int))
        return self._changes

    def destroy(self) -> None:
        """Free the factors now; under MPI the garbage collector cannot."""
        if self._coupled is not None:
            self._coupled.destroy()


def _profiles(answer: Answer, junctions: Junctions) -> dict[str, ExchangeProfile]:
    equations, placed = answer.equations, answer.equations.reading.placed
    panels, sites = placed.panels, placed.panels.sites
    (flows, at_nodes), inflows = equations.split(answer.unknowns), equations.inflows(answer.unknowns)
    levels, means = equations.levels(answer.unknowns), equations.means(answer.u, answer.unknowns)
    bounds, found = np.searchsorted(panels.items, sites.starts), {}
    for owner in range(len(sites.exchanges)):
        rows, (first, last) = slice(*bounds[owner : owner + 2]), sites.starts[owner : owner + 2]
        sizes, pieces = placed.sizes[rows], panels.items[rows] - first
        inside = np.where(sizes > 0, sizes, np.inf)
        found[sites.name(owner)] = ExchangeProfile(
            name=sites.name(owner),
            flow=float(flows[rows].sum()),
            level=float(levels[rows] @ sizes / sizes.sum()) if sizes.any() else np.nan,
            flows=sum_by(pieces, flows[rows], last - first),
            terminals={
                point: Terminal(float(at_nodes[node]), float(inflows[node]))
                for point, node in junctions.terminals.get(owner, {}).items()
            },
            corners=panels.corners[rows, : sites.dims[first] + 1],
            pieces=pieces,
            radii=panels.radii[rows],
            sizes=sizes,
            strengths=flows[rows] / inside,
            levels=levels[rows],
            values=np.where(sizes > 0, means[rows], np.nan),
            is_cut_off=answer.is_cut_off[rows] & ~equations.law.is_shut[rows],
        )
    return found
