"""Forecast losses, against those that the solvers then reach."""

import pytest
import torch

from optimum_obc.config.level import Level
from optimum_obc.solvers.forecast import Forecast
from optimum_obc.solvers.methods import solve

from .test_coupled import coupled, loss

LEVELS = [Level(0.3), Level(0.8), Level("2:4"), Level(0.5, 4), Level(bits=3), Level(bits=5), Level(0.5, bits=4)]


def forecast_of(problem):
    return Forecast(problem.weight, problem.curvature.damped, problem.output_hessian)


def test_forecasts_are_in_proportion_to_the_losses_that_are_reached():
    """Their factors are for unseen samples, so they lie above a loss on the very Hessians that were solved for."""
    problems = [coupled(level, 32, 64)[0] for level in LEVELS]
    ratios = [forecast_of(x).of_weights(x.level) / x.loss(solve(x)) for x in problems]
    assert min(ratios) > 0.5 and max(ratios) < 4


def test_the_energy_is_the_loss_of_an_empty_layer():
    problem, kronecker = coupled(Level())
    assert forecast_of(problem).energy() == pytest.approx(loss(0 * problem.weight, problem, kronecker))


def test_the_loss_of_noisy_inputs_against_drawn_noise():
    problem, _ = coupled(Level())
    variances = torch.rand(24, dtype=torch.float64)
    errors = (torch.randn(100_000, 24) * variances.sqrt()) @ problem.weight[0].T
    expected = float(((errors @ problem.output_hessian[0]) * errors).sum(1).mean())
    assert forecast_of(problem).of_input_noise(variances) == pytest.approx(expected, rel=0.02)
