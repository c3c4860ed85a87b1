import math

import pytest
from dp_accounting import GaussianDpEvent, gaussian_mechanism
from dp_accounting.pld import PLDAccountant

from beam_dp.privacy import calibration


@pytest.mark.parametrize(
    ("epsilon", "delta", "kappa", "tight"),
    [
        (math.log(5), 0.05, 1.267171, 0.983678),
        (1, 0.05, 1.907040, 1.332778),
        (1, 1e-5, 4.379070, 3.730632),
        (1, 1e-6, 4.856382, 4.224679),
        (0.1, 1e-6, 47.639199, 36.304690),
        (math.log(3), 1e-9, 5.541568, 5.023558),
    ],
)
def test_reference_values(epsilon, delta, kappa, tight):
    sigma = calibration.noise_multiplier(epsilon, delta)
    assert sigma == pytest.approx(tight, abs=1e-6)
    assert sigma == pytest.approx(gaussian_mechanism.get_sigma_gaussian(epsilon, delta), rel=1e-8)
    assert calibration.delta_at(epsilon, 1 / sigma) <= delta
    assert calibration.noise_multiplier(epsilon, delta, "kappa") == pytest.approx(kappa, abs=1e-6)


def test_composition_agrees_with_googles_accountant():
    sigmas, accountant = [4.2, 1.7, 9.0, 4.2], PLDAccountant()
    for sigma in sigmas:
        accountant.compose(GaussianDpEvent(sigma))
    ours = calibration.epsilon_at(1e-6, calibration.compose(1 / sigma for sigma in sigmas))
    assert ours == pytest.approx(accountant.get_epsilon(1e-6), rel=1e-4)
