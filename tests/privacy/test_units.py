"""What many units of one person come to, against what a person can attain."""

import dataclasses
import itertools
import json
import os
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import beam_dp
from beam_dp.evaluation.outlook import epsilon_for_visitor
from beam_dp.privacy import accounting, calibration
from beam_dp.privacy.allowance import Allowance
from beam_dp.privacy.bounds import bounds_of
from beam_dp.privacy.prefilter import Channel, Feed, calibrate
from beam_dp.privacy.spacing import Spacing, reach_of
from tests import support
from tests.store.calendars import delta_of

ONE_EVENT = {"events_per_visit": 1, "zones_per_person": 1, "unit": "day"}
CLOCKS = [
    ({"period": "6h", "start": "2024-01-01"}, "day"),
    ({"period": "6h", "start": "2024-03-29", "timezone": "Europe/London"}, "day"),
    ({"period": "7h", "start": "2024-10-25 03:00", "timezone": "Europe/London"}, "day"),
    ({"period": "week", "start": "2024-01-03"}, "month"),
    ({"period": "2d", "start": "2024-01-01"}, "week"),
    ({"period": "2d", "start": "2024-01-01"}, "day"),
]


def periods_by_unit(clock, unit, count):
    """The periods that each of the first units touches, by pandas' calendar."""
    instants = clock.start + np.arange(24 * 31 * (count + 1)) * 3600 * 10**6
    local = pd.to_datetime(instants, unit="us", utc=True).tz_convert(clock.timezone)
    numbers = pd.factorize(local.tz_localize(None).to_period(unit[0].upper()))[0]
    return [np.unique(clock.period_of(instants[numbers == n])) for n in range(count)]


@pytest.mark.parametrize(("time", "unit"), CLOCKS)
def test_lags_between_units(time, unit):
    clock = support.make_spec(time=time | {"end": None}, outputs=counts()).time
    spacing, units = Spacing.of(clock, unit), periods_by_unit(clock, unit, 40)
    for i, j in itertools.combinations_with_replacement(range(40), 2):
        least, most = units[j][0] - units[i][-1], units[j][-1] - units[i][0]
        assert most <= spacing.farthest(j - i) and spacing.least_apart(most) <= j - i
        if j > i:
            assert spacing.nearest(np.array(j - i)) <= least and j - i <= spacing.most_apart(least)


def counts():
    return support.one_output({"type": "count"}, ["lab"])


def random_filter(rng, privacy):
    """For two zones, and with values their two sums: apart, pooled, with a total, or mixed."""

    def taps():
        length = rng.integers(2, 30)
        smooth = 40 / np.arange(1, length + 1) ** rng.choice([0.5, 1, 2])
        return np.rint(smooth + rng.choice([0, 0, 3, 20]) * rng.normal(size=length)).astype(int)

    channels = []
    for a, b in [(0, 1), (2, 3)][: len(privacy.events_per_visit) // 2]:
        g, h = taps(), taps()
        layouts = [
            [[Feed((a,), g)], [Feed((b,), h)]],
            [[Feed((a, b), g)]],
            [[Feed((a,), g)], [Feed((b,), g)], [Feed((a, b), g)]],
            [[Feed((a,), g), Feed((b,), h)], [Feed((b,), g)]],
        ]
        size = privacy.events_per_visit[a]
        channels += [Channel(tuple(f), size * rng.uniform(1, 2)) for f in layouts[rng.integers(4)]]
    return calibrate(channels, privacy)


def responses(prefilter, periods):
    """By series and period, what one event adds to the signal, in units of its noise."""
    found = np.zeros((4, periods, len(prefilter.channels), periods + 30))
    for number, channel in enumerate(prefilter.channels):
        for feed in channel.feeds:
            for zone, t in itertools.product(feed.zones, range(periods)):
                found[zone, t, number, t : t + len(feed.taps)] = feed.taps / channel.sigma
    return found.reshape(4, periods, -1)


def one_unit(rng, prefilter, periods, length):
    """Many changes to the series that one unit of a person may make."""
    privacy, changes = prefilter.privacy, np.zeros((300, 4, length))
    most = np.array(privacy.events_per_visit)
    if privacy.allowance:
        person, period, zone = np.mgrid[:300, : len(periods), :2].reshape(3, -1)
        tried = rng.integers(1, 4, len(zone)) * (rng.random(len(zone)) < rng.random(300)[person])
        tried[zone + period == 0] += 1 * (np.bincount(person, tried) == 0)
        person, period, zone, tried = (x[tried > 0] for x in (person, periods[period], zone, tried))
        changes[person, zone, period] = Allowance(prefilter).keep(person, period, zone, tried)
        if len(most) > 2:
            changes[:, 2:] = changes[:, :2] * most[2] * rng.choice([1, 1, 1, -1], (300, 2, length))
        return changes
    for change in changes:
        for zone in rng.permutation(2)[: privacy.zones_per_person]:
            visits = np.sort(rng.choice(periods, privacy.visits_per_zone))
            visits = visits[np.diff(visits, prepend=-99) >= privacy.min_gap]
            for series in range(zone, len(most), 2):
                change[series, visits] = most[series] * rng.choice([1, 1, 1, -1], len(visits))
    return changes


@pytest.mark.parametrize("seed", range(int(os.environ.get("UNIT_WORLDS", 12))))
def test_no_person_exceeds_the_bound_on_many_units(seed):
    rng, (time, unit) = np.random.default_rng(seed), CLOCKS[seed // 2 % len(CLOCKS)]
    limits = {"allowance": int(rng.choice([1, 3, 8])), "events_per_visit": None}
    if seed % 2:
        choices = {"visits_per_zone": [1, 2, 3], "min_gap": [1, 2], "zones_per_person": [1, 2]}
        limits = {key: int(rng.choice(options)) for key, options in choices.items()}
    values = rng.random() < 0.3
    spec = support.make_spec(
        time=time | {"end": None},
        zones={"lab": ["m1"], "lobby": ["m2"]},
        input={"person": "badge", "value": "x" if values else None},
        privacy=limits | {"unit": unit, "value_range": [0, 1] if values else None},
        outputs=counts(),
    )
    prefilter, units = random_filter(rng, bounds_of(spec)), periods_by_unit(spec.time, unit, 9)
    length = units[-1][-1] + 1
    each = responses(prefilter, length).reshape(4 * length, -1)
    options = [one_unit(rng, prefilter, own, length).reshape(300, -1) @ each for own in units]
    spend, reach = accounting.spend_of(prefilter), reach_of(prefilter, spec.time)
    for count, stride in ((2, None), (3, None), (5, None), (9, None), (3, 3)):
        own = options[:: stride or 1][:count]
        chosen = [choices[0] for choices in own]
        for i in [*range(count)] * 4:  # each unit in turn takes what adds most to the others
            rest = sum(chosen) - chosen[i]
            chosen[i] = own[i][np.argmax(np.linalg.norm(own[i] + rest, axis=1))]
        bound = spend.over(count, reach, accounting.growth_of(prefilter, spec.time, stride)).shift
        assert np.linalg.norm(sum(chosen)) <= bound


@pytest.mark.parametrize(
    ("filter_", "stated", "attained"),
    [
        ({"type": "moving_sum", "window": "1d"}, 59.3, 41),
        ({"type": "moving_sum", "window": "7d"}, 108, 69),
        ({"type": "running_total"}, 1013, 1000),
    ],
)
def test_a_year_of_hourly_periods(filter_, stated, attained):
    outputs, time = support.one_output(filter_, ["lab"]), {"period": "1h", "end": "2025-01-01"}
    plan = beam_dp.design(support.make_spec(time=time, privacy=ONE_EVENT, outputs=outputs))
    (channel,) = plan.prefilter.channels
    taps = channel.feeds[0].taps / channel.sigma
    overlap = np.pad(np.correlate(taps, taps, "full")[len(taps) - 1 :], (0, 8784))
    nearest = [abs(overlap[24 * k - 23 : 24 * k + 24]).max() for k in range(1, 366)]
    squared = 366 * overlap[0] + 2 * np.arange(365, 0, -1) @ nearest
    year = plan.stated["epsilon_over"]["year"]
    assert year == pytest.approx(calibration.epsilon_at(1e-6, squared**0.5), 1e-4)
    assert year == pytest.approx(stated, 2e-3)
    times = 24 * np.arange(366) + np.resize([23, 0], 366)  # just before and after midnight
    reached = calibration.epsilon_at(1e-6, overlap[abs(times[:, None] - times)].sum() ** 0.5)
    assert reached < year and reached == pytest.approx(attained, 0.01)


@pytest.mark.parametrize(("allowance", "within"), [(1, 1.1), (6, 6 / 4), (60, 1.3)])
def test_an_allowance_that_is_spread_out_meets_more_of_other_days(allowance, within):
    """After a spike and a faint tail, events of one day cost little more than 1 each. The bound
    lets six of them fit an allowance of 6, where four do."""
    privacy = support.ALLOWANCE | {"allowance": allowance}
    spec = support.make_spec(time={"period": "1h"}, input={"person": "badge"}, privacy=privacy)
    taps = np.append(100, np.ones(720, int))
    prefilter = calibrate([Channel((Feed((0,), taps),), 1)], bounds_of(spec))
    zeros = np.zeros(24, int)
    day = Allowance(prefilter).keep(zeros, np.arange(24), zeros, zeros + 1)
    moved = np.linalg.norm(np.convolve(np.tile(day, 31), taps)) / prefilter.channels[0].sigma
    reach, growth = reach_of(prefilter, spec.time), accounting.growth_of(prefilter, spec.time)
    assert moved <= accounting.spend_of(prefilter).over(31, reach, growth).shift < within * moved


def laplace_plan(**privacy):
    privacy = ONE_EVENT | {"noise": "laplace"} | privacy
    outputs = support.one_output({"type": "count"}, ["lab", "lobby"])
    return beam_dp.design(
        support.make_spec(time={"period": "1h"}, privacy=privacy, outputs=outputs)
    )


def test_visits_under_laplace_noise_compose():
    year = laplace_plan(visits_per_zone=8).stated["epsilon_over"]["year"]
    visits = 0, [((1, 1 / 8), 8 * 366)]
    assert delta_of(visits, year) <= 1e-6 < delta_of(visits, 0.97 * year) and 54 < year < 55


def test_no_spread_of_visits_exceeds_the_laplace_figure():
    """Three zones share a channel, so a person's six events of a day can pile up by threes."""
    bounds = laplace_plan(visits_per_zone=2, zones_per_person=3).prefilter.privacy
    prefilter = calibrate([Channel((Feed((0, 1, 2), np.ones(1, int)),), 1)], bounds)
    spend = accounting.spend_of(prefilter)
    assert spend.largest == pytest.approx(0.5)
    for days in (2, 31):
        stated = accounting.epsilon_of([spend.over(days, 0)], 1e-6)
        for piles in ([3, 3], [3, 2, 1], [2, 2, 2], [1] * 6):
            shifts = [((n, spend.rate), piles.count(n) * days) for n in set(piles)]
            assert delta_of((0, shifts), stated) <= 1e-6
    assert delta_of((0, [((3, spend.rate), 62)]), 0.93 * stated) > 1e-6


def test_units_that_move_one_laplace_value_add_up_in_it():
    bounds = laplace_plan(visits_per_zone=2).prefilter.privacy
    prefilter = calibrate([Channel((Feed((0,), np.array([3, -2, 1])),), 1)], bounds)
    spend = accounting.spend_of(prefilter)
    assert spend.largest == pytest.approx(5 / 12) and spend.over(9, 1).largest == 2 * spend.largest
    allowance = dataclasses.replace(bounds, allowance=4, visits_per_zone=1)
    assert accounting.spend_of(calibrate(prefilter.channels, allowance)).largest == pytest.approx(1)


def test_two_visits_may_fall_on_two_days(cli, tmp_path):
    settings = {"time": {"period": "1h"}, "input": {"person": "badge"}, "outputs": counts()}
    spec = support.write_spec(tmp_path, privacy={"unit": "day"}, **settings)
    figures = json.loads(cli("plan", spec, "--json", "--visits", 2, "--every", "12h").out)
    assert figures["frequent_visitor"]["epsilon"] == pytest.approx(1.4547, abs=1e-4)


@pytest.mark.parametrize(("time", "unit"), CLOCKS[:4])
@pytest.mark.parametrize("person", ["badge", None])
def test_the_visitor_holds_for_every_phase(time, unit, person):
    outputs = support.one_output({"type": "moving_sum", "window": 5}, ["lab"])
    settings = {"input": {"person": person}, "privacy": ONE_EVENT | {"unit": unit}}
    plan = beam_dp.design(support.make_spec(time=time | {"end": None}, outputs=outputs, **settings))
    (channel,) = plan.prefilter.channels
    taps, units = channel.feeds[0].taps / channel.sigma, periods_by_unit(plan.spec.time, unit, 30)
    overlap = np.pad(np.correlate(taps, taps, "full")[len(taps) - 1 :], (0, 200))
    for visits, every in itertools.product((1, 2, 5), (1, 2, Fraction(7, 2), 4, 13)):
        worst = 0
        for first in np.arange(0, 40, 0.5):
            times = np.floor(first + np.arange(visits) * float(every)).astype(int)
            if person:  # the first visit of each unit is kept
                times = np.array([t for own in units for t in np.intersect1d(own, times)[:1]])
            worst = max(worst, overlap[abs(times[:, None] - times)].sum())
        truth = calibration.epsilon_at(1e-6, worst**0.5)
        assert truth <= epsilon_for_visitor(plan, visits, Fraction(every)) * (1 + 1e-9) < 2 * truth
