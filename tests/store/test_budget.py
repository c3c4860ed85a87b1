"""No set of releases that the ledger accepts exceeds the budget, in any order of entry."""

import dataclasses
import datetime as dt
import functools
import itertools
import json
import os
import random
import shutil

import pytest

import beam_dp
from beam_dp.jobs.status import status
from beam_dp.spec.types import Budget
from beam_dp.storage.local import Storage
from beam_dp.store import ledger
from tests import support
from tests.store import calendars
from tests.store.calendars import DELTA, Release

INPUTS = {
    "plain": {},
    "people": {"person": "badge"},
    "register": {"count": "reading", "cumulative": True},
    "changes": {"where": {"state": ["on"]}, "changes": True},
}
ZONES = ["UTC", "Europe/London", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"]
WORLDS = range(int(os.environ.get("LEDGER_WORLDS", 12)))


def at(text):
    return dt.datetime.fromisoformat(text).replace(tzinfo=dt.UTC)


def document(release):
    end = release.end and release.end.isoformat()
    clock = {"period": "30min", "start": release.start.isoformat(), "end": end}
    privacy = {key: getattr(release, key) for key in ("unit", "epsilon", "noise")}
    return support.spec_dict(
        time=clock | {"timezone": release.timezone},
        input=INPUTS[release.log],
        privacy=privacy | {"events_per_visit": 1},
        outputs=support.one_output({"type": "count"}, ["lab"]),
    )


@functools.cache
def plan_of(release):
    return beam_dp.design(beam_dp.Spec.from_dict(document(release)))


def charge(path, name, release, epsilon, unit=None):
    plan = plan_of(release)
    spec = plan.spec.with_privacy(budget=Budget(epsilon, DELTA, str(path), unit))
    ledger.charge(name, spec, plan.prefilter, Storage())


def accepted(path, releases, epsilon, unit=None):
    """Those that a new ledger takes, when they come in this order."""
    path.unlink(missing_ok=True)
    taken = []
    for number, release in enumerate(releases):
        try:
            charge(path, str(number), release, epsilon, unit)
            taken.append(release)
        except beam_dp.BeamDpError as error:
            assert "over the budget" in str(error)
    return taken


def shown(path, unit=None):
    """The epsilon that `status` gives each release."""
    budget = {"epsilon": 1, "delta": DELTA, "ledger": path.name, "unit": unit}
    spec = support.write_spec(path.parent, privacy={"budget": budget})
    entries = status(str(spec), Storage())["ledger"]
    return [entry["epsilon_with_overlapping"] for entry in entries]


def draw_world(rng, plain):
    """Three releases around a change of the clocks, a leap day or a new year."""
    origin = at(rng.choice(["2024-02-20", "2024-03-20", "2024-10-20", "2024-12-20"]))
    unit = rng.choice([None, None, "day", "week", "month", "release"])
    zones, releases = rng.sample(ZONES, rng.choice([1, 2])), []
    for _ in range(3):
        start = origin + dt.timedelta(days=rng.randrange(-5, 20), hours=rng.choice([0, 0, 7, 23]))
        if releases and releases[-1].end and rng.random() < 0.3:
            start = releases[-1].end
        length = dt.timedelta(hours=rng.choice([6, 24, 24 * 9, 24 * 45, 24 * 160]))
        releases.append(
            Release(
                start=start,
                end=None if unit != "release" and rng.random() < 0.2 else start + length,
                timezone=rng.choice(zones),
                unit=rng.choice(["day", "day", "week", "month"]),
                epsilon=rng.choice([0.5, 1]),
                noise=rng.choice(["gaussian", "gaussian", "laplace"]),
                log="plain" if plain else rng.choice(list(INPUTS)),
            )
        )
    if not plain and (unit or all(release.end for release in releases)) and rng.random() < 0.6:
        releases[0] = dataclasses.replace(releases[0], unit="release")
    return releases, unit


def worst_cases(releases, unit):
    """For each release, all that a person attains in one of its windows."""
    since, until = at("2024-01-01"), at("2027-07-01" if unit != "day" else "2026-01-01")
    cases = {release: set() for release in releases}
    for own, window in calendars.windows(releases, unit, since, until):
        if window[1] <= until:
            cases[own].add(calendars.attained(releases, window, until))
    return cases


def worst_delta(cases, epsilon):
    """A release's noise is a billionth more than its epsilon needs, and the oracle's is not."""
    return max(calendars.delta_of(case, epsilon * (1 + 1e-8)) for case in cases)


@pytest.mark.parametrize("seed", WORLDS)
def test_random_calendars_against_brute_force(seed, tmp_path):
    rng, plain, path = random.Random(seed), seed % 3 == 0, tmp_path / "ledger.json"
    releases, unit = draw_world(rng, plain)
    assert accepted(path, releases, 1e9, unit) == releases
    figures, cases = shown(path, unit), worst_cases(releases, unit)
    for release, figure in zip(releases, figures):
        assert worst_delta(cases[release], figure) <= DELTA
    everything = set().union(*cases.values())
    if plain and all(release.end for release in releases):
        assert worst_delta(everything, 0.99 * max(figures)) > DELTA

    # The figure of `status` is just where the ledger begins to refuse, whatever comes first.
    budget, checked = 0.999 * max(figures), set()
    assert accepted(path, releases[::-1], 1.001 * max(figures), unit) == releases[::-1]
    for order in itertools.permutations(releases):
        taken = accepted(path, order, budget, unit)
        assert len(taken) < len(releases)
        if taken and frozenset(taken) not in checked:
            checked.add(frozenset(taken))
            everything = set().union(*worst_cases(taken, unit).values())
            assert worst_delta(everything, budget) <= DELTA


JANUARY = Release(at("2024-01-01"), at("2024-02-01"))
FEBRUARY = Release(at("2024-02-01"), at("2024-03-01"))
YEAR = Release(at("2024-01-01"), at("2025-01-01"))


def changed(release, **changes):
    return dataclasses.replace(release, **changes)


@pytest.mark.parametrize(
    ("pair", "budget", "unit", "figure"),
    [
        pytest.param(
            (
                Release(at("2024-06-09"), at("2024-06-10"), epsilon=2.8),
                Release(at("2024-01-01"), at("2024-06-09")),
            ),
            2.9,
            "week",
            4.015,
            id="a Sunday and the 23 weeks before it",
        ),
        pytest.param(
            (YEAR, changed(YEAR, timezone="Europe/London")), 1.5, None, 1.814, id="summer time"
        ),
        pytest.param(
            (changed(YEAR, end=None), changed(YEAR, end=None, timezone="Europe/London")),
            1.5,
            None,
            1.814,
            id="summer time, with no end",
        ),
        pytest.param(
            (JANUARY, changed(FEBRUARY, log="register")), 1.01, None, 1.455, id="register"
        ),
        pytest.param(
            (changed(JANUARY, unit="release"), changed(FEBRUARY, log="changes", unit="release")),
            1.01,
            None,
            1.455,
            id="changes",
        ),
    ],
)
def test_pairs_that_exceed_the_budget(pair, budget, unit, figure, tmp_path):
    path = tmp_path / "ledger.json"
    for order in (pair, pair[::-1]):
        assert accepted(path, order, budget, unit) == [order[0]]
    assert accepted(path, pair, 9, unit) == list(pair)
    assert max(shown(path, unit)) == pytest.approx(figure, abs=1e-3)


@pytest.mark.parametrize(
    "pair",
    [
        (JANUARY, FEBRUARY),
        (changed(JANUARY, log="register"), FEBRUARY),
        (changed(JANUARY, unit="release"), changed(FEBRUARY, unit="release")),
        (JANUARY, changed(FEBRUARY, timezone="Europe/London", log="people")),
        (
            Release(at("2011-12-20"), at("2012-01-10"), "Pacific/Apia"),  # it left out a day
            JANUARY,
        ),
    ],
)
def test_separate_times_cost_nothing_more(pair, tmp_path):
    for order in (pair, pair[::-1]):
        assert accepted(tmp_path / "ledger.json", order, 1.001) == list(order)


def test_a_day_of_another_time_zone_cuts_through_what_bounding_keeps(tmp_path):
    pair = [changed(YEAR, log="people", timezone=name) for name in ("UTC", "Europe/London")]
    path, cases = tmp_path / "ledger.json", set().union(*worst_cases(pair, "day").values())
    assert worst_delta(cases, 2.11) > DELTA >= worst_delta(cases, 2.13)
    assert accepted(path, pair, 2.11) == pair[:1]


def forget_newer_keys(path):
    """Makes the entries those of the first release that wrote version 2."""
    stored = json.loads(path.read_text())
    for entry, key in itertools.product(
        stored["releases"], ("growth", "looks_back", "laplace_largest")
    ):
        entry.pop(key, None)
    path.write_text(json.dumps(stored))


@pytest.mark.parametrize(
    ("later", "doubtful"),
    [
        (changed(FEBRUARY, log="register"), True),
        (changed(FEBRUARY, unit="release"), True),
        (changed(FEBRUARY, unit="release", log="people"), False),
        (changed(FEBRUARY, noise="laplace"), False),
    ],
)
def test_an_older_entry_that_may_be_a_register_is_taken_for_one(later, doubtful, tmp_path):
    path = tmp_path / "ledger.json"
    accepted(path, [later], 1.01)
    forget_newer_keys(path)
    if doubtful:
        with pytest.raises(beam_dp.BeamDpError, match='add "looks_back": false'):
            charge(path, "january", JANUARY, 1.01)
        path.write_text(path.read_text().replace('"enforced"', '"looks_back": false, "enforced"'))
    charge(path, "january", JANUARY, 1.01)


def test_a_release_goes_on_in_a_ledger_that_is_over_its_budget(tmp_path, caplog):
    path, london = tmp_path / "ledger.json", changed(YEAR, timezone="Europe/London")
    accepted(path, [YEAR, london], 9)
    forget_newer_keys(path)
    for _ in range(2):
        charge(path, "1", london, 1.5)
    assert caplog.text.count("this release goes on") == 1 and len(shown(path)) == 2
    with pytest.raises(beam_dp.BeamDpError, match="over the budget"):
        charge(path, "1", changed(london, epsilon=1.1), 1.5)
    charge(path, "later", Release(at("2025-01-01"), None), 1.5)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_stored_entry_lets_its_release_go_on(version, tmp_path):
    shutil.copy(support.ROOT / "tests/stored" / version / "ledger.json", tmp_path)
    path, spec = tmp_path / "ledger.json", support.ROOT / "tests/stored" / version / "spec.yaml"
    (before,) = ledger.read(str(path), Storage())
    spec = beam_dp.Spec.from_file(spec).with_privacy(
        unit=before["unit"], budget=Budget(1, DELTA, str(path))
    )
    ledger.charge(before["release_id"], spec, beam_dp.design(spec).prefilter, Storage())
    (after,) = ledger.read(str(path), Storage())
    assert after["recorded"] == before["recorded"] and after["looks_back"] is False


def test_the_ledger_gives_the_figures_of_the_plan(tmp_path):
    weekly = support.one_output({"type": "moving_sum", "window": "7d"}, ["lab"])
    budget = {"epsilon": 99, "delta": DELTA, "ledger": "ledger.json"}
    for noise in ("gaussian", "laplace"):
        privacy = {"unit": "day", "visits_per_zone": 4, "noise": noise, "budget": budget}
        clock = {"period": "6h", "end": "2024-04-10"}
        spec = support.write_spec(tmp_path, time=clock, privacy=privacy, outputs=weekly)
        plan, path = beam_dp.design(beam_dp.Spec.from_file(spec)), tmp_path / "ledger.json"
        path.unlink(missing_ok=True)
        ledger.charge("a", plan.spec, plan.prefilter, Storage())
        for unit in ("week", "month", "release"):
            assert shown(path, unit) == pytest.approx([plan.stated["epsilon_over"][unit]])


@pytest.mark.parametrize(
    "damage",
    [{"growth": {"1": 1}}, {"growth": {"1": 1, "2": 0}}, {"looks_back": 0}, {"timezone": "Mars"}],
)
def test_a_damaged_entry_is_refused(damage, tmp_path):
    path = tmp_path / "ledger.json"
    accepted(path, [JANUARY], 9)
    stored = json.loads(path.read_text())
    stored["releases"][0] |= damage
    path.write_text(json.dumps(stored))
    with pytest.raises(beam_dp.BeamDpError, match="damaged"):
        charge(path, "next", FEBRUARY, 9)
