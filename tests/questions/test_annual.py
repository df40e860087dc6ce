import numpy as np
import pytest

from tailprob.questions.annual import annual_from_steps


def per_step(step, count):
    """Of a hazard rate of 1e-5 exp(0.1 t)."""
    return -np.expm1(-np.diff(1e-4 * np.exp(0.1 * step * np.arange(count + 1))))


@pytest.mark.parametrize("step", [0.25, 0.3, 1, 2.5, 5])
def test_a_year_has_the_same_probability_at_any_step(step):
    count = round(30 / step)
    assert annual_from_steps(per_step(step, count), step).probabilities[-1] == pytest.approx(per_step(1, 30)[-1], 5e-3)


@pytest.mark.parametrize(("step", "tolerance"), [(0.4, 1e-4), (5, 0.05)])
def test_the_sensitivities_are_the_derivatives(step, tolerance):
    """Within a long step, they are of first order in the hazard's growth."""
    steps = 100 * per_step(step, 6)
    annual = annual_from_steps(steps, step)
    moved = [annual_from_steps(steps * np.exp(shift), step).probabilities for shift in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(annual.sensitivities, np.log(moved / annual.probabilities).T / 1e-6, atol=tolerance)


@pytest.mark.parametrize("start", [0, 12, 25])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_allowance_holds_a_hazard_that_begins_at_once_or_within_a_step(start, count):
    def hazard(t):
        return 1e-4 * np.exp(0.08 * np.maximum(t - start, 0)) + 1e-6 * t

    ends = 10.0 * np.arange(1, count + 1)
    annual = annual_from_steps(np.diff(hazard(ends), prepend=0), 10)
    assert (np.abs(np.log(annual.probabilities / (hazard(ends) - hazard(ends - 1)))) <= 3 * annual.allowances).all()


def test_a_renewed_load_is_not_moved_to_the_steps_end_twice():
    hazards = 1e-5 * np.exp(0.1 * np.arange(5, 31, 5))
    assert annual_from_steps(5 * hazards, 5, is_renewed=True).probabilities == pytest.approx(hazards, rel=1e-3)


def test_one_bad_step_is_not_spread_to_its_neighbours():
    annual = annual_from_steps(np.array([1e-5, 1e-5, 1e-2, 1e-5, 1e-5]), 5)
    assert annual.probabilities == pytest.approx([2e-6, 2e-6, 2e-3, 2e-6, 2e-6], rel=0.01)
