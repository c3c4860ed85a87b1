"""The guarantee of a release, in numbers and in words."""

import math
from collections.abc import Iterator
from typing import Any

from beam_dp.privacy import accounting, sequences, shared_rows
from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import DAY, WEEK, clock_changes, format_duration, format_instant
from beam_dp.spec.types import Spec

NOT_PRIVATE = (
    "NOT PRIVATE: the noise of this release, or of the signal that its model was fitted on, comes "
    "from a known seed, and anyone can remove it."
)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def _bounds(spec: Spec) -> str:
    privacy, period = spec.privacy, spec.stated_time.period
    scope = "over the whole release" if privacy.unit == "release" else f"in that {privacy.unit}"
    most, least = max(privacy.events_per_visit), min(privacy.events_per_visit)
    events = _counted(most, "event") if most == least else f"{least} to {most} events, by zone,"
    zones = "any number of zones"
    if privacy.zones_per_person is not None:
        zones = f"at most {_counted(privacy.zones_per_person, 'zone')}"
    length = (
        f"one {spec.stated_time.calendar}" if spec.stated_time.calendar else format_duration(period)
    )
    visits = f"at most {_counted(privacy.visits_per_zone, 'period')} of {length}"
    if privacy.visits_per_zone > 1 and privacy.min_gap > 1:
        visits += f", {format_duration(privacy.min_gap * period)} or more apart"
    if spec.input.person:
        basis = (
            f"The job enforces these bounds for each value of '{spec.input.person}' by dropping "
            "excess events, so everyone with a single id is protected."
        )
    else:
        basis = (
            "These bounds are your assumption: the job cannot check them without input.person. "
            "Someone who exceeds them gets weaker protection."
        )
    basis = " ".join([basis, *_about_rows(spec)])
    return (
        f"This covers a person who, {scope}, appears in {zones}, is in each zone during {visits}, "
        f"and causes at most {events} in each such period. {basis}"
    )


def _about_rows(spec: Spec) -> Iterator[str]:
    """What the bounds take for granted about the way that the log was written."""
    source, clock = spec.input, spec.time
    if not source.person and clock_changes(clock.timezone, clock.start, clock.foreseen):
        yield "In a log with no offsets, the hour that occurs twice is one hour for these bounds."
    if source.changes:
        yield "Every row that a person causes is one of their events, whether it matches or not."
    if shared_rows.are_shared(source):
        yield (
            "Counts must be exact, and no one person may decide a row's time or whether it is read."
        )
    if shared_rows.has_means(spec):
        yield "Someone in a row's mean counts as twice as many events as a row can have."
    if source.cumulative:
        fall = sequences.largest_rise(source)
        yield (
            "When a register is read, reset or wraps around must not depend on any one person. A "
            f"fall of over {fall:,} that the next rise makes up must be a false reading, and any "
            "other fall a reset."
        )


def _allowance(spec: Spec, laplace: bool) -> str:
    unit, allowance = spec.privacy.unit, spec.privacy.allowance or 1
    scope = "over the whole release" if unit == "release" else f"in each {unit}"
    kept = f"up to {allowance:g} unrelated events {scope}, and fewer that are close together"
    if laplace:
        kept = f"up to {_counted(int(allowance), 'event')} {scope}"
    return (
        f"For each value of '{spec.input.person}' the job keeps {kept}. It drops the rest, so "
        "everyone with a single id is protected."
    )


def _rounded_up(epsilon: float) -> str:
    digits = 2 - math.floor(math.log10(epsilon)) if epsilon else 0
    return f"{math.ceil(epsilon * 10**digits) / 10**digits:g}"


def regular_visitor(over: dict[str, float]) -> str:
    spans = {span: "the whole release" if span == "release" else f"a {span}" for span in over}
    figures = [f"{_rounded_up(over[span])} over {words}" for span, words in spans.items()]
    return " and ".join(filter(None, [", ".join(figures[:-1]), figures[-1]]))


def in_numbers(spec: Spec, prefilter: Prefilter) -> dict[str, Any]:
    """The guarantee, with `text` for its words."""
    privacy, spend = prefilter.privacy, accounting.spend_of(prefilter)
    laplace, over = privacy.noise == "laplace", accounting.epsilon_over(prefilter, spec.time)
    claim = f"differentially private with epsilon {privacy.epsilon:g} and delta "
    claim += f"{0 if laplace else privacy.delta:g} (rho {spend.rho:.3g})"
    if privacy.unit == "release":
        opening = (
            f"The whole release is {claim}: it would look nearly the same without any one person."
        )
    else:
        opening = (
            f"The release is {claim} for each person and {privacy.unit}: it would look nearly the "
            f"same without all that any one person does in one calendar {privacy.unit}, in "
            f"{spec.time.timezone} time."
        )
    sentences = [opening, _allowance(spec, laplace) if privacy.allowance else _bounds(spec)]
    if over:
        sentences.append(
            f"Someone who is there every day gets epsilon {regular_visitor(over)}, at delta "
            f"{privacy.delta:g}."
        )
    if scale := spec.scale:
        sentences.append(
            f"It covers values too, which are held within {scale.low:g} and {scale.high:g}."
        )
    if privacy.expected_kept:
        sentences.append(
            f"Values are divided by {privacy.expected_kept:g}, the share of events that is "
            "expected to be kept."
        )
    bounds = {
        "min_gap": format_duration(spec.privacy.min_gap * spec.stated_time.period),
        "zones_per_person": privacy.zones_per_person,
    }
    return {
        **spec.to_public_dict()["privacy"],
        **({} if privacy.allowance else bounds),
        "unit": privacy.unit,
        "noise": privacy.noise,
        "bounds": "enforced" if spec.input.person else "assumed",
        "laplace_epsilon" if laplace else "gaussian_mu": spend.shift,
        "rho": spend.rho,
        "epsilon_over": over,
        "text": " ".join(sentences),
    }


def breaches(spec: Spec) -> list[str]:
    """`design` refuses these faults, so they are seen in a release that began before it did."""
    return [f"The guarantee does not hold. {fault}" for fault in shared_rows.faults(spec)]


def cautions(spec: Spec) -> list[str]:
    privacy, source, found = spec.privacy, spec.input, []
    if shared_rows.are_shared(source) and source.on_bad_rows == "skip":
        found.append(
            "on_bad_rows: skip leaves out all the people in a row. The guarantee holds only if "
            "none of them can make it bad, as one can where a small count is written as <5."
        )
    if privacy.delta > 1e-4 and privacy.noise != "laplace":
        found.append(
            f"delta {privacy.delta:g} is too large for a real release: it is roughly the chance "
            "that the guarantee fails. Use 1e-6 or less."
        )
    clock = spec.stated_time
    lengths = {clock.length, *(output.interval for output in spec.outputs if output.interval)}
    fixed = [
        each for each in map(clock.by, sorted(lengths)) if not (each.calendar or each.period % DAY)
    ]
    if fixed and (changes := clock_changes(clock.timezone, clock.start, clock.foreseen)):
        key = "period" if fixed[0] == clock else "per"
        found.append(
            f"{fixed[0].length} is a fixed length, and the clocks change on "
            f"{format_instant(changes[0][0], clock.timezone)[:10]}. From then on, periods no "
            f"longer begin at the same local time. For the local calendar, use `{key}: "
            f"{'day' if fixed[0].period % WEEK else 'week'}`."
        )
    if privacy.epsilon > 10:
        found.append(f"epsilon {privacy.epsilon:g} protects very little. 0.1 to 3 is usual.")
    return found
