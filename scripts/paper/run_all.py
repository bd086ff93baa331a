"""Run every experiment, in the paper's order."""

import dirac_rates_1d
import dirac_rates_2d
import dirac_shape
import greens_function
import hat_function
import line_source
import ode_two_stage
import ode_uniform
import sources_in_3d
from experiment import main

EXPERIMENTS = (
    hat_function.run,
    dirac_shape.run,
    dirac_rates_1d.run,
    ode_uniform.run,
    ode_two_stage.run,
    dirac_rates_2d.run,
    greens_function.run,
    line_source.run,
    sources_in_3d.run,
)

if __name__ == "__main__":
    main(*EXPERIMENTS)
