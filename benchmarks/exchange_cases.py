"""Random models with exchanges, and their solutions by `boundary_elements`."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

import firedrake_regularize as fr

from .boundary_elements import Reference, Site
from .goal_models import Case

#: The constants of the estimate were chosen on the first seeds, and are judged on the others.
TUNING_SEEDS, FRESH_SEEDS = range(6), range(1000, 1010)
Random = np.random.Generator


def source_and_goal(site: Site) -> tuple[fr.Source, fr.Source]:
    """State a site in the package's terms, with the goal for what is not given."""
    ends = np.atleast_2d(np.asarray(site.ends, dtype=float))
    length, radius = np.linalg.norm(np.diff(ends, axis=0), axis=1).sum(), site.radius or None

    def spread(total: float) -> fr.Source:
        return fr.LineSource(ends, total / length, radius) if length else fr.RingSource(ends[0], radius, total)

    if site.even:
        return spread(site.flow), spread(1)
    level = dict(zip(map(tuple, ends), site.level, strict=True)) if site.axial else site.level
    given = {"flow": site.flow, "conductance": site.conductance, "floor": site.floor, "axial": site.axial}
    exchange = fr.Exchange(spread(1), level, **given)
    return exchange, exchange.flow if site.flow is None else exchange.level


def case_of(
    sites: list[Site],
    mesh: fd.MeshGeometry,
    box: tuple[float, ...],
    conductivity: float,
    places: Any = (),
    *,
    vertical: float = 1.0,
    slope: float = 0.0,
    recharge: float = 0.0,
    degree: int = 2,
    count: int = 100,
) -> Case:
    """State a model whose goals are what its sites are not given, and then u at some places."""

    def background(x: Any) -> Any:
        return slope * x + recharge * x * (box[0] - x) / (2 * conductivity)

    reference = Reference(box, conductivity, sites, lambda points: background(points[:, 0]), vertical, count)
    exact = np.where([site.flow is None for site in sites], reference.flows, reference.levels)
    sources, goals = zip(*map(source_and_goal, sites), strict=True)
    problem = fr.EllipticProblem(
        diffusion=conductivity if vertical == 1 else conductivity * np.diag([1, 1, vertical]),
        forcing=recharge,
        dirichlet={(1, 2, 3, 4): (lambda x: background(x[0])) if slope or recharge else 0},
        degree=degree,
    )
    heads = reference.at(places) if len(places) else []
    return Case(problem, sum(sources), mesh, [*goals, *map(fr.PointSource, places)], np.append(exact, heads))


def _log_uniform(random: Random, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _wells(random: Random, box: np.ndarray, count: int, scale: float) -> list[Site]:
    """Make held, leaky and pumped wells. The second is near the first."""
    centres, angle = random.uniform(0.04, 0.96, (count, 2)) * box, random.uniform(0, 7)
    centres[1:2] = centres[:1] + _log_uniform(random, 2, 30) * np.array([np.cos(angle), np.sin(angle)])
    laws = (
        lambda: {"level": -random.uniform(2, 6)},
        lambda: {"level": -random.uniform(2, 6), "conductance": scale * _log_uniform(random, 0.3, 10)},
        lambda: {"flow": -scale * random.uniform(1, 3)},
    )
    return [Site(centre, _log_uniform(random, 0.05, 0.5), **laws[random.integers(3)]()) for centre in centres]


def _polyline(random: Random, box: np.ndarray, low: float, high: float) -> np.ndarray:
    count = random.integers(2, 5)
    along = np.linspace(random.uniform(0.03, 0.4), random.uniform(0.6, 0.97), count)
    return np.column_stack([along, random.uniform(low, high, count)]) * box


def _in_plane(sites_for: Callable[[Random, np.ndarray, float], list[Site]]) -> Callable[[Random], tuple[Case, float]]:
    def make(random: Random) -> tuple[Case, float]:
        box, conductivity = random.uniform(1000, 3000, 2), _log_uniform(random, 20, 2000)
        sites, degree = sites_for(random, box, conductivity), int(random.choice([1, 2, 2, 3]))
        mesh = fd.RectangleMesh(*map(int, random.integers(3, 14, 2)), *box)
        data = {"slope": random.uniform(0, 3e-4), "recharge": random.uniform(0, 2) * conductivity / box[0] ** 2}
        case = case_of(sites, mesh, box, conductivity, random.uniform(0.1, 0.9, (2, 2)) * box, degree=degree, **data)
        return case, _log_uniform(random, 3e-3 if degree == 1 else 5e-4, 2e-2)

    return make


def _leaky_river(random: Random, box: np.ndarray, scale: float) -> list[Site]:
    river = Site(_polyline(random, box, 0.3, 0.7), level=2, conductance=scale * _log_uniform(random, 1e-3, 0.3))
    return [river, *_wells(random, box, 3, scale)]


def _held_lines(random: Random, box: np.ndarray, scale: float) -> list[Site]:
    start, angle = random.uniform((0.2, 0.7), (0.8, 0.8)) * box, random.uniform(0, 7)
    ends = np.array([start, start + _log_uniform(random, 10, 180) * np.array([np.cos(angle), np.sin(angle)])])
    drain = Site(ends, level=-2) if random.random() < 0.5 else Site(ends, flow=-4 * scale)
    return [Site(_polyline(random, box, 0.1, 0.45), level=2), drain]


def _floors(random: Random, box: np.ndarray, scale: float) -> list[Site]:
    course, conductance = _polyline(random, box, 0.15, 0.45), scale * _log_uniform(random, 2e-3, 2e-2)
    river = Site(course, level=2, conductance=conductance, floor=random.uniform(0, 1))
    well = Site(course[:2].mean(axis=0) + (0, random.uniform(20, 100)), 0.1, flow=-scale * random.uniform(3, 8))
    level = random.uniform(0.1, 0.4)
    return [river, well, Site(_polyline(random, box, 0.6, 0.9), level=level, conductance=5 * conductance, floor=level)]


def _in_space(random: Random, law: Callable[[float], dict[str, Any]], is_vertical: bool) -> tuple[Case, float]:
    box, conductivity = random.uniform((400, 400, 40), (800, 800, 150)), _log_uniform(random, 1, 50)
    sites = []
    for low in (0.15, 0.55)[: random.integers(1, 3)]:
        ends = random.uniform((low, 0.15, 0.1), (low + 0.3, 0.85, 0.9), (2, 3))
        if is_vertical:
            ends[1, :2], ends[:, 2] = ends[0, :2], (random.uniform(0.1, 0.4), min(1, random.uniform(0.6, 1.3)))
        length = np.linalg.norm(np.diff(ends * box, axis=0))
        sites.append(Site(ends * box, _log_uniform(random, 0.05, 0.4), **law(conductivity * length)))
        if sites[-1].conductance:
            sites[-1].conductance /= length
        if sites[-1].axial:
            sites[-1].axial *= length
    mesh, vertical = fd.BoxMesh(*map(int, random.integers((4, 4, 1), (8, 8, 4))), *box), _log_uniform(random, 0.05, 1)
    place = random.uniform(0.2, 0.8, (1, 3)) * box
    case = case_of(sites, mesh, box, conductivity, place, vertical=vertical if is_vertical else 1, count=80)
    return case, _log_uniform(random, 2e-3, 2e-2)


def _screen(random: Random, scale: float) -> dict[str, Any]:
    law = {"level": -3.0} if random.random() < 0.5 else {"flow": -3 * scale}
    return law | ({"conductance": scale * _log_uniform(random, 0.5, 10)} if random.random() < 0.3 else {})


def _vessel(random: Random, scale: float) -> dict[str, Any]:
    conductance, axial = (scale * _log_uniform(random, *bounds) for bounds in ((0.2, 10), (0.02, 1)))
    return {"level": (2.0, random.uniform(0, 2)), "conductance": conductance, "axial": axial}


FAMILIES: dict[str, Callable[[Random], tuple[Case, float]]] = {
    "held, leaky and pumped wells": _in_plane(
        lambda random, box, scale: _wells(random, box, random.integers(2, 12), scale)
    ),
    "a leaky river and wells": _in_plane(_leaky_river),
    "held lines with free ends": _in_plane(_held_lines),
    "a river and a drain with floors": _in_plane(_floors),
    "vertical screens, anisotropic": lambda random: _in_space(random, lambda scale: _screen(random, scale), True),
    "slanted screens": lambda random: _in_space(random, lambda scale: _screen(random, scale), False),
    "the head in wells of even inflow": lambda random: _in_space(
        random, lambda scale: {"flow": -scale, "even": True}, random.random() < 0.5
    ),
    "vessels": lambda random: _in_space(random, lambda scale: _vessel(random, scale), random.random() < 0.5),
}


def true_error(family: str, seed: int, **options: Any) -> tuple[float, fr.Solution]:
    """Run a random case, and give its largest true error as a fraction of the tolerance.

    A relative tolerance means nothing for a value near zero, so a head of less than 0.05 is no goal, and nor is the
    flow of a drain that is dry.
    """
    case, rtol = FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family)]))
    kept = np.flatnonzero(np.abs(case.exact) > 0.05)
    case = Case(case.problem, case.source, case.mesh, [case.goals[index] for index in kept], case.exact[kept])
    solution = case.run(rtol=rtol, **options)
    return float((case.errors(solution) / np.abs(case.exact)).max() / rtol), solution
