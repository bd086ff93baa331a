"""The moving heat source, against the heat kernel."""

import matplotlib.pyplot as plt
import moving_heat_source as script
import pytest
from pytest import approx


def test_heat_is_conserved_and_the_probe_converges():
    errors = []
    for cells, steps in ((16, 20), (32, 80)):
        heating = script.simulate(cells, steps)
        assert heating.heat == approx(script.POWER * heating.times, rel=1e-11)
        errors.append(abs(heating.probe - [script.exact_at_probe(t) for t in heating.times]).max())
    # Second order in space and first in time, so both parts should fall fourfold.
    assert errors[1] < errors[0] / 3 and errors[1] < 0.02 * heating.probe[-1]


def test_the_command_line_draws_and_reports(tmp_path, capfd):
    script.main(["--cells", "8", "--steps", "4", "--out", str(tmp_path / "new")])
    assert plt.imread(tmp_path / "new" / "moving_heat_source.png").std() > 0
    assert "1.000000000000, supplied 1.000000000000" in capfd.readouterr().out


def test_no_steps_are_refused(capsys):
    with pytest.raises(SystemExit):
        script.main(["--steps", "0"])
    assert "at least 1" in capsys.readouterr().err
