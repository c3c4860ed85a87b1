"""What a person can really do to a set of releases, found by walking through every window.

It shares no code with the ledger: the calendar is `datetime`'s, and the noise is in closed form.
Each release counts one zone by the hour, and allows one event in each unit.
"""

import collections
import dataclasses
import datetime as dt
import functools
import itertools
import math
from zoneinfo import ZoneInfo

import numpy as np
import scipy.special
import scipy.stats
from dp_accounting.gaussian_mechanism import get_sigma_gaussian

DELTA = 1e-6
UNITS = ["day", "week", "month", "release"]
HOUR = dt.timedelta(hours=1)


@dataclasses.dataclass(frozen=True)
class Release:
    start: dt.datetime
    end: dt.datetime | None
    timezone: str = "UTC"
    unit: str = "day"
    epsilon: float = 1.0
    noise: str = "gaussian"
    log: str = "plain"  # or people, register or changes


def _first_day(day, unit):
    return day - dt.timedelta({"day": 0, "week": day.weekday(), "month": day.day - 1}[unit])


@functools.cache
def _unit_from(day, unit, timezone):
    after = _first_day(day + dt.timedelta({"day": 1, "week": 7, "month": 31}[unit]), unit)
    midnights = (dt.datetime.combine(d, dt.time(), ZoneInfo(timezone)) for d in (day, after))
    return tuple(midnight.astimezone(dt.UTC) for midnight in midnights)


def units_between(start, end, unit, timezone):
    """The calendar units that a time touches, each as its start and end."""
    while start < end:
        day = _first_day(start.astimezone(ZoneInfo(timezone)).date(), unit)
        yield (found := _unit_from(day, unit, timezone))
        start = found[1]


def _whole_units(release, until):
    if release.unit == "release":
        return release.start, release.end or until
    units = list(units_between(release.start, release.end or until, release.unit, release.timezone))
    return units[0][0], units[-1][1]


def windows(releases, budget_unit, since, until):
    """Each release, and a time in which all that a person does must be within the budget."""
    spans = [_whole_units(release, until) for release in releases]
    for own, (first, last) in zip(releases, spans):
        end = own.end or until
        overlapping = [
            r.unit for r, span in zip(releases, spans) if span[0] < last and first < span[1]
        ]
        longer = {unit for unit in overlapping if UNITS.index(unit) >= UNITS.index(own.unit)}
        for unit in [budget_unit] if budget_unit else longer:
            start = since if own.log in ("register", "changes") else own.start
            if unit == "release":
                yield own, (first, last, False)
            else:
                for window in units_between(start, end, unit, own.timezone):
                    yield own, (*window, True)


def _moved_counts(release, window, until):
    """By how much the person moves the counts that they move, in the worst case."""
    start, end, elsewhere_too = window
    own = release.start, release.end or until
    looks_back = release.log in ("register", "changes")
    start, end = start if looks_back else max(start, own[0]), min(end, own[1])
    if start >= end:
        return []
    units = [own]
    if release.unit != "release":
        units = list(units_between(start, end, release.unit, release.timezone))
    if looks_back:  # all events fall between the same two readings, and a reset follows
        return [len(units)] * 2
    moved = []
    for first, last in units:
        # Without the event in the window, bounding keeps a later one of the same unit.
        later = release.log == "people" and elsewhere_too and end + HOUR <= min(last, own[1])
        moved += [1, 1] if later and first < end else [1]
    return moved


def attained(releases, window, until):
    """The squared Gaussian shift, and how often each Laplace shift occurs, by steps and rate."""
    squared, shifts = 0.0, collections.Counter()
    for release in releases:
        moved = _moved_counts(release, window, until)
        per_event = 2 if release.log in ("register", "changes") else 1
        if release.noise == "gaussian":
            squared += sum(n * n for n in moved) / per_event * _shift(release.epsilon) ** 2
        else:
            shifts.update((steps, release.epsilon / per_event) for steps in moved)
    return squared, frozenset(shifts.items())


@functools.cache
def _shift(epsilon):
    return 1 / get_sigma_gaussian(epsilon, DELTA)


def delta_of(case, epsilon):
    """The exact delta of what `attained` returns."""
    squared, shifts = case
    losses, chances = np.zeros(1), np.ones(1)
    for (steps, rate), copies in shifts:
        # The loss is steps − 2·n, times the rate, where n is the noise held within 0 and steps.
        law = scipy.stats.dlaplace(rate)
        one = law.pmf(np.arange(steps + 1))
        one[0], one[-1] = law.cdf(0), law.sf(steps - 1)
        own = functools.reduce(np.convolve, itertools.repeat(one, copies))
        losses = np.add.outer(losses, rate * (steps * copies - 2 * np.arange(len(own)))).ravel()
        chances = np.outer(chances, own).ravel()
    rest = epsilon - losses
    if not squared:
        return float(chances @ (1 - np.exp(np.minimum(rest, 0))))
    mu, log_ndtr = math.sqrt(squared), scipy.special.log_ndtr
    first, second = log_ndtr(mu / 2 - rest / mu), rest + log_ndtr(-mu / 2 - rest / mu)
    return float(chances @ (np.exp(first) - np.exp(second)))
