"""The guarantee of a release, in numbers and in words."""

from typing import Any

from beam_dp.privacy.prefilter import Prefilter
from beam_dp.spec.clock import format_duration
from beam_dp.spec.types import Spec

NOT_PRIVATE = (
    "NOT PRIVATE: the noise of this release, or of the signal that its model was fitted on, comes "
    "from a known seed, and anyone can remove it."
)


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def in_words(spec: Spec) -> str:
    privacy, period = spec.privacy, spec.time.period
    most, least = max(privacy.events_per_visit), min(privacy.events_per_visit)
    events = _counted(most, "event") if most == least else f"{least} to {most} events, by zone,"
    zones = "any number of zones"
    if privacy.zones_per_person is not None:
        zones = f"at most {_counted(privacy.zones_per_person, 'zone')}"
    visits = f"at most {_counted(privacy.visits_per_zone, 'period')} of {format_duration(period)}"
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
    return (
        f"The whole release is differentially private with epsilon {privacy.epsilon:g} and delta "
        f"{privacy.delta:g}: it would look nearly the same without any one person. This covers a "
        f"person who, over the whole release, appears in {zones}, is in each zone during {visits}, "
        f"and causes at most {events} in each such period. {basis}"
    )


def in_numbers(spec: Spec, prefilter: Prefilter) -> dict[str, Any]:
    stated = spec.to_public_dict()["privacy"]
    return stated | {
        "min_gap": format_duration(spec.privacy.min_gap * spec.time.period),
        "zones_per_person": spec.privacy.zones_per_person,
        "bounds": "enforced" if spec.input.person else "assumed",
        "gaussian_mu": prefilter.shift,
        "text": in_words(spec),
    }


def cautions(spec: Spec) -> list[str]:
    privacy, found = spec.privacy, []
    if privacy.delta > 1e-4:
        found.append(
            f"delta {privacy.delta:g} is too large for a real release: it is roughly the chance "
            "that the guarantee fails. Use 1e-6 or less."
        )
    if privacy.epsilon > 10:
        found.append(f"epsilon {privacy.epsilon:g} protects very little. 0.1 to 3 is usual.")
    return found
