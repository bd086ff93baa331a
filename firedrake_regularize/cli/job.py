"""One run of the command: make the mesh, the source and the problem from the flags, solve, and write the results."""

from argparse import Namespace
from typing import Any

import firedrake as fd

from ..algorithm.stage_one import regularize
from ..algorithm.two_stages import regularize_then_solve
from ..diagnostics import check_same_system
from ..files import read_mesh
from ..files.access import listed
from ..files.places import Places
from ..files.simplices import SourceArrays
from ..files.sites import SiteArrays
from ..meshes.labels import COORDINATE_SYSTEMS, FACET_LABEL, WHOLE_BOUNDARY, label_ids, names
from ..messages import Term, message_of
from ..problems.elliptic import EllipticProblem
from ..results import Regularization, Solution
from ..sources import PointSource
from ..sources.exchange import unknown_totals
from .arguments import DEFAULT_RTOL, OBSERVED_RTOL
from .console import FLAGS, Console
from .domains import unit_domain
from .exchanges import exchange_rows
from .folder import staged
from .outputs import summarize, write_results
from .placing import place_goals, place_sources
from .regions import coefficients, conditions


def run(
    args: Namespace, sources: list[SourceArrays | SiteArrays], places: list[Places], console: Console
) -> Regularization | Solution:
    """Compute what the flags ask for, and write it to the results folder. Collective."""
    mesh = unit_domain(args.domain, args.mesh_size) if args.domain else _read_mesh(args, console)
    systems = [arrays.system for arrays in sources] + [found.system for found in places]
    declared = zip(args.sources + args.observations, systems, strict=True)
    check_same_system([*(COORDINATE_SYSTEMS.get(mesh) or ()), *declared])
    source, records = place_sources(args, sources, mesh, console)
    dirichlet, neumann = conditions(args, mesh)
    observed, dropped = place_goals(args, places, mesh, console)
    totals = unknown_totals(source) or {}
    if totals and (args.stage_one or args.p):
        flag = "--stage-one" if args.stage_one else "--p"
        raise ValueError(f"{flag} does not go with exchanges, whose strengths are found by solving the equation.")
    for name in observed.keys() & totals.keys():
        raise ValueError(f"An observation is called {name!r}, and so is a result of an exchange. Rename one of them.")
    goals = observed | totals

    if args.tol is None and args.rtol is None:
        args.rtol = (OBSERVED_RTOL if goals else DEFAULT_RTOL)[mesh.geometric_dimension]
    options = _given(args, "p", "pair", "positive", "tol", "rtol", "max_steps", "max_dofs")
    options["progress"] = lambda step: console.say(str(step))
    result: Regularization | Solution
    if args.stage_one:
        result = regularize(source, mesh, dirichlet=list(dirichlet) or None, **options)
    else:
        if not dirichlet and not neumann:
            dirichlet = {WHOLE_BOUNDARY: 0.0}
        equation = _given(args, "advection", "degree") | coefficients(args, mesh)
        if args.mesh:
            _say_defaults(args, bool(goals), console)
        problem = EllipticProblem(dirichlet=dirichlet, neumann=neumann, **equation)
        result = regularize_then_solve(problem, source, mesh, goal=goals or None, **options)

    summary = summarize(result) | {"tol": args.tol, "rtol": args.rtol, "sources": records}
    summary |= {"source_dropped": sum(record["dropped"] for record in records)}
    summary |= {"warnings": console.warnings, "arguments": args.argv}
    if isinstance(result, Solution) and observed:
        summary |= {"observations": _observed(result, observed), "observations_dropped": dropped}
    if isinstance(result, Solution) and result.exchanges:
        summary["exchanges"] = exchange_rows(result)
    with staged(args.out, args.overwrite, mesh.comm) as folder:
        write_results(result, summary, folder)
    for goal in result.goals if isinstance(result, Solution) else ():
        console.say(str(goal))
    outcome = f"Converged. {result.reason}" if result.converged else "Not converged."
    console.say(
        f"{outcome} There are {summary['dofs']:,} unknowns, and the source's total is "
        f"{summary['source_total']:.6g}. The results are in {args.out}."
    )
    return result


def _read_mesh(args: Namespace, console: Console) -> fd.MeshGeometry:
    """Read the mesh that --mesh gives, and say which boundaries it has."""
    try:
        mesh = read_mesh(
            args.mesh,
            args.mesh_size,
            name=args.mesh_name,
            part=args.mesh_part,
            boundaries=args.boundary,
            boundary_names=args.boundary_names,
            subdomain_names=args.subdomain_names,
            ids=args.mesh_ids,
        )
    except ValueError as error:
        # The same argument of the readers is --part for a source, and --mesh-part for the mesh.
        raise ValueError(message_of(error).spelled(FLAGS | {Term.PART: "--mesh-part"})) from error
    console.say(f"{args.mesh}: a {mesh.geometric_dimension}D mesh with {_boundaries(mesh)}")
    return mesh


def _given(args: Namespace, *keys: str) -> dict[str, Any]:
    """Give the values of those flags that the user set, so that the others keep the library's defaults."""
    return {key: getattr(args, key) for key in keys if getattr(args, key) is not None}


def _say_defaults(args: Namespace, observing: bool, console: Console) -> None:
    """Tell a user who brought their own mesh which defaults are in force, since these seldom suit a real site."""
    if not args.diffusion:
        console.say("Without --diffusion, the diffusion is 1.")
    if not args.dirichlet and not args.neumann:
        console.say("Without --dirichlet or --neumann, u is 0 on the whole boundary.")
    if not observing:
        console.say("Without --observe or --observations, the tolerance is on a norm of the flux, not in u's units.")


def _boundaries(mesh: fd.MeshGeometry) -> str:
    """Describe the boundary ids and names of a mesh."""
    ids, named = label_ids(mesh, FACET_LABEL), list(names(mesh).boundaries)
    if not ids:
        return "no boundary ids"
    shown = ", ".join(map(str, ids[:12])) + (f" and {len(ids) - 12} more" if len(ids) > 12 else "")
    return f"the boundary ids {shown}" + (f" and names {listed(named)}" if named else "")


def _observed(solution: Solution, goals: dict[str, PointSource]) -> list[dict[str, Any]]:
    """Give the name, the coordinates, the value and the estimated error of each observation."""
    places = [dict(zip("xyz", goal.points[0].tolist(), strict=False)) for goal in goals.values()]
    return [
        {"name": goal.name, **place, "value": goal.value, "error": goal.error}
        for goal, place in zip(solution.goals, places, strict=False)
    ]
