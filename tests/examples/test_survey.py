"""The resistivity survey that the benchmark measures: its layout, its exact readings and the size of its box."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.special import j0

from benchmarks.survey import LAYOUTS, Survey, four_point

each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


@pytest.mark.parametrize("resistivities", [(100.0, 10.0), (20.0, 500.0)])
@pytest.mark.parametrize("distance", [5.0, 40.0, 235.0])
def test_the_images_sum_to_the_hankel_integral(resistivities, distance):
    """The potential is the integral of T(w) J0(w r) / (2 pi), where T is the resistivity transform of the layers."""
    layout, (upper, lower) = Survey(resistivities=resistivities), resistivities

    def beyond_uniform(wave):
        tanh = np.tanh(wave * layout.thickness)
        return (upper * (lower + upper * tanh) / (upper + lower * tanh) - upper) * j0(wave * distance)

    integral = quad(beyond_uniform, 0, 15 / layout.thickness, limit=1000)[0]
    assert layout.potential(np.array(distance)) == approx((upper / distance + integral) / (2 * np.pi), rel=1e-7)


@each_layout
def test_the_readings_differ_and_none_is_near_a_null(layout):
    readings = layout.readings
    assert len(np.unique(readings)) == 48 and np.diff(np.sort(readings)).all()
    # By reciprocity, swapping the two dipoles would repeat a reading.
    assert len({frozenset([frozenset(ends[:2]), frozenset(ends[2:])]) for ends in readings}) == 1000
    apparent = 2 * np.pi * layout.exact() / four_point(1 / layout.distances, readings)
    assert 10 < apparent.min() and apparent.max() < 100


@each_layout
def test_the_pairs_stand_for_the_readings(layout):
    sources, goals, pairs = layout.dipoles()
    for (i, j), expected in zip(pairs[::97], layout.exact()[::97], strict=True):
        distances = np.linalg.norm(sources[i].points[:, None] - goals[j].points, axis=2)
        assert sources[i].weights @ layout.potential(distances) @ goals[j].weights == approx(expected)


@each_layout
def test_the_box_changes_no_reading_by_a_thousandth(layout):
    """From as far as the sides, the earth looks like its lower layer. They act as images of alternating signs."""
    change = np.zeros((48, 48))
    for cell in np.array(list(np.ndindex(7, 7, 7))) - 3:
        if cell.any():
            images = 2 * layout.reach * cell + (-1.0) ** cell * layout.electrodes
            change += (-1.0) ** cell.sum() / np.linalg.norm(images[:, None] - layout.electrodes, axis=2)
    relative = layout.resistivities[1] / (2 * np.pi) * four_point(change, layout.readings) / layout.exact()
    assert np.abs(relative).max() < 1e-3
