import itertools
import json
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import beam_dp
from beam_dp.privacy import calibration, spacing
from beam_dp.privacy.accounting import Spend, epsilon_of
from tests import support

ONE_EVENT = {"events_per_visit": 1, "zones_per_person": 1, "unit": "day"}
MU = 1 / 4.224679  # of epsilon 1 at delta 1e-6


def exact_delta(losses, chances, epsilon):
    return float(chances @ np.maximum(1 - np.exp(np.minimum(epsilon - losses, 0)), 0))


@pytest.mark.parametrize("window", [1, 2, 6, 40])
def test_several_days_are_bounded_by_the_figure(window):
    spec = support.make_spec(
        time={"period": "6h", "end": "2024-03-01"},
        privacy=ONE_EVENT,
        outputs=support.one_output({"type": "moving_sum", "window": window}, ["lab"]),
    )
    plan = beam_dp.design(spec)
    (channel,) = plan.prefilter.channels
    taps = channel.feeds[0].taps / channel.sigma
    overlap = np.pad(np.correlate(taps, taps, "full")[len(taps) - 1 :], (0, 28))
    times = np.array(list(itertools.product(range(4), repeat=7))) + 4 * np.arange(7)
    worst = overlap[np.abs(times[:, :, None] - times[:, None])].sum(axis=(1, 2)).max() ** 0.5
    truth, stated = calibration.epsilon_at(1e-6, worst), plan.stated["epsilon_over"]["week"]
    reach = -(-(len(taps) - 1) // 4)
    plain = calibration.epsilon_at(1e-6, MU * min(7, (7 * (reach + 1)) ** 0.5))
    assert truth <= stated <= plain * (1 + 1e-6)
    assert list(plan.stated["epsilon_over"]) == ["week", "month", "year", "release"]
    assert plan.stated["rho"] == pytest.approx(MU**2 / 2, rel=1e-5)


def test_a_faint_tail_costs_little_and_is_still_bounded():
    smooth = support.one_output({"type": "exponential", "half_life": "5h"}, ["lab"])
    plan = beam_dp.design(
        support.make_spec(time={"period": "1h"}, privacy=ONE_EVENT, outputs=smooth)
    )
    reach, taps = (
        spacing.reach_of(plan.prefilter, plan.spec.time),
        plan.prefilter.channels[0].feeds[0].taps,
    )
    assert len(taps) > 2 * 24 and 1 < reach < 1.5
    # The largest ratio of the whole to the sum of its days, over all inputs, is an eigenvalue.
    overlap = np.pad(np.correlate(taps * 1.0, taps * 1.0, "full")[len(taps) - 1 :], (0, 240))
    gram = scipy.linalg.toeplitz(overlap[:240])
    days = gram * np.kron(np.eye(10), np.ones((24, 24)))
    assert 1.5 < scipy.linalg.eigvalsh(gram, days).max() <= reach + 1


@pytest.mark.parametrize("steps", [1, 2, 6, 40])
def test_laplace_days_against_the_exact_sum(steps):
    rate, days = 1 / steps, 250
    stated = epsilon_of([Spend(1.0, rate).over(days, 0)], 1e-6)
    # The loss is steps − 2·n, times the rate, where n is the noise held within 0 and steps.
    one = scipy.stats.dlaplace(rate).pmf(np.arange(steps + 1))
    one[0], one[-1] = scipy.stats.dlaplace(rate).cdf(0), scipy.stats.dlaplace(rate).sf(steps - 1)
    chances = np.ones(1)
    for _ in range(days):
        chances = np.convolve(chances, one)
    losses = rate * (steps * days - 2 * np.arange(len(chances)))
    assert (
        exact_delta(losses, chances, stated) <= 1e-6 < exact_delta(losses, chances, 0.88 * stated)
    )


@pytest.mark.parametrize("first", range(3))
def test_many_different_laplace_releases_against_the_exact_sum(first):
    epsilons = np.random.default_rng(0).uniform(0.02, 0.4, 20)[first : first + 16]
    stated = epsilon_of([Spend(each, rate=each) for each in epsilons.tolist()], 1e-3)
    signed = np.array(list(itertools.product([1, -1], repeat=16))) * epsilons
    losses, chances = signed.sum(axis=1), (1 / (1 + np.exp(-signed))).prod(axis=1)
    assert (
        exact_delta(losses, chances, stated) <= 1e-3 < exact_delta(losses, chances, 0.99 * stated)
    )


def test_both_kinds_of_noise_compose():
    stated = epsilon_of([Spend(MU), Spend(1.0, 1.0)], 1e-6)
    heads = 1 / (1 + math.exp(-1))

    def delta(epsilon):
        return sum(
            p * calibration.delta_at(epsilon - x, MU) for p, x in ((heads, 1), (1 - heads, -1))
        )

    assert delta(stated) <= 1e-6 < delta(0.995 * stated)
    assert (
        epsilon_of([Spend(1.0, 1.0).over(7, 0)], 0) == 7 and epsilon_of([Spend(MU)], 0) == math.inf
    )


def release(folder, start, end, limit=1.5, budget=(), person=None, **privacy):
    budget = {"epsilon": limit, "delta": 1e-6, "ledger": "ledger.json", **dict(budget)}
    path = support.write_spec(
        folder,
        time={"period": "1h", "start": start, "end": end},
        input={"person": person},
        privacy=privacy | {"budget": budget},
        outputs=support.one_output({"type": "count"}),
    )
    beam_dp.release(beam_dp.design(beam_dp.Spec.from_file(path)), support.events().assign(badge=1))
    return path


def spent(cli, path):
    return [
        e["epsilon_with_overlapping"]
        for e in json.loads(cli("status", path, "--json").out)["ledger"]
    ]


def test_the_ledger_adds_up_by_day(cli, tmp_path):
    release(tmp_path, "2024-01-01", "2024-03-01", unit="day")
    release(tmp_path, "2024-01-01", "2024-02-01", unit="day")
    path = release(tmp_path, "2024-02-01", "2024-02-10 12:00", unit="day")
    assert spent(cli, path) == pytest.approx([calibration.epsilon_at(1e-6, MU * 2**0.5)] * 3, 1e-5)
    with pytest.raises(beam_dp.BeamDpError, match=r"1.81\d at delta 1e-06 per day"):
        release(tmp_path, "2024-02-10 12:00", "2024-02-20", unit="day")  # it shares a day
    in_all = json.loads(cli("status", path, "--json").out)["in_all_releases"]["epsilon"]
    assert in_all == pytest.approx(calibration.epsilon_at(1e-6, MU * (60 + 31 + 10) ** 0.5), 1e-5)


@pytest.mark.parametrize(
    ("units", "asked", "person", "squared"),
    [
        (("release", "day"), None, None, 1 + 14),
        (("day", "release"), None, None, 1 + 14),
        (("week", "day"), None, "badge", 1 + 7),
        (("release", "day"), "day", None, 1 + 1),
        (("release", "day"), "day", "badge", 4 + 1),  # a day's events displace later ones
    ],
)
def test_releases_with_different_units(units, asked, person, squared, cli, tmp_path):
    expected = calibration.epsilon_at(1e-6, MU * squared**0.5)
    settings = {"budget": {"unit": asked}, "person": person}
    release(tmp_path, "2024-01-01", "2024-01-15", 9, unit=units[0], **settings)
    with pytest.raises(beam_dp.BeamDpError, match="over the budget"):
        release(tmp_path, "2024-01-01", "2024-01-15", 0.99 * expected, unit=units[1], **settings)
    path = release(tmp_path, "2024-01-01", "2024-01-15", 1.01 * expected, unit=units[1], **settings)
    assert spent(cli, path) == pytest.approx([expected] * 2, 1e-5)


def test_a_pure_budget_takes_laplace_noise_alone(cli, tmp_path):
    for _ in range(2):
        path = release(tmp_path, "2024-01-01", "2024-01-02", 2, {"delta": 0}, delta=0)
    assert spent(cli, path) == pytest.approx([2, 2])
    with pytest.raises(beam_dp.BeamDpError, match="epsilon to inf"):
        release(tmp_path, "2024-01-01", "2024-01-02", 100, {"delta": 0})
