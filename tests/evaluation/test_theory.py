import numpy as np
import pytest

from beam_dp.evaluation import theory
from beam_dp.mechanisms.common.target import build_target
from beam_dp.privacy.prefilter import Channel, Feed
from tests import support
from tests.privacy.test_sensitivity import brute_force


def true_sensitivity(taps, k):
    channels = [
        Channel(tuple(Feed((zone,), each) for zone, each in enumerate(row)), 1.0) for row in taps
    ]
    return np.sqrt(brute_force(channels, support.bounds(tuple(k)), len(k), 9))


@pytest.mark.parametrize("seed", range(5))
def test_theorems_2_to_5_against_brute_force(seed):
    taps, k = np.random.default_rng(seed).normal(size=(3, 3, 3)), np.array([1, 2, 3])
    assert theory.simo_sensitivity(taps[:, :1], 2) == pytest.approx(
        true_sensitivity(taps[:, :1], [2])
    )
    assert theory.diagonal_sensitivity(taps[0], k) == pytest.approx(
        true_sensitivity(np.eye(3)[:, :, None] * taps[0], k)
    )
    low, high = theory.sensitivity_bounds(taps, k)
    assert (
        low
        <= true_sensitivity(taps, k)
        <= theory.pairwise_sensitivity(taps, k) * (1 + 1e-12)
        <= high
    )
    assert theory.pairwise_sensitivity(taps[:, :2], k[:2]) == pytest.approx(
        true_sensitivity(taps[:, :2], k[:2])
    )


def test_theorem_5_is_not_exact_for_three_inputs():
    angles = np.radians([0, 120, 240])
    taps, k = np.array([np.cos(angles), np.sin(angles)])[:, :, None], np.ones(3)
    assert true_sensitivity(taps, k) ** 2 == pytest.approx(4)
    assert theory.pairwise_sensitivity(taps, k) ** 2 == pytest.approx(6)


def test_the_bounds_of_the_papers_filter():
    taps, k = build_target(support.paper_spec(), None).matrix(range(2), range(15)), np.full(15, 4.0)
    assert np.square(theory.sensitivity_bounds(taps, k)) == pytest.approx(
        [17.627, 264.405], rel=1e-4
    )
    assert theory.pairwise_sensitivity(taps, k) ** 2 == pytest.approx(129.016, rel=1e-5)
    assert theory.zero_forcing_bound(taps, k) * 0.983678**2 == pytest.approx(44.669, rel=1e-4)
    assert theory.any_prefilter_bound(taps, k) * 0.983678**2 == pytest.approx(6.964, rel=2e-4)
