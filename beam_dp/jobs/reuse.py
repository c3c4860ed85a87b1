"""New models and new outputs from a saved signal. Both are free of privacy cost."""

import dataclasses
import logging
from pathlib import Path

import numpy as np
import pyarrow as pa

from beam_dp import mechanisms
from beam_dp.errors import BeamDpError
from beam_dp.jobs import engine
from beam_dp.jobs.local import load_model, require_spec
from beam_dp.mechanisms.common.group import Estimates
from beam_dp.mechanisms.zero_forcing.postfilter import is_invertible
from beam_dp.plan.design import Plan, design_for_signal
from beam_dp.privacy import guarantee, keys
from beam_dp.spec.clock import Clock
from beam_dp.spec.outputs import misfit
from beam_dp.spec.types import BOUNDS, PRIVACY_CHOICES, Spec
from beam_dp.storage.local import Storage, is_remote, join
from beam_dp.store import release, signal
from beam_dp.store.model import Model
from beam_dp.store.state import SIGNAL_FOLDER

GUARANTEE = [
    f"privacy.{key}"
    for key in ("epsilon", "delta", "allowance", "value_range", *BOUNDS, *PRIVACY_CHOICES)
]


def settings(spec: Spec, keys: list[str]) -> dict[str, object]:
    """The values of keys such as `time.period` or `zones`."""
    document = spec.to_public_dict()

    def look_up(key: str) -> object:
        section, _, name = key.partition(".")
        found = document.get(section, {})
        if section == "zones":  # their order numbers them
            return [(zone, sorted(sensors)) for zone, sensors in found.items()]
        return found.get(name) if name else found

    return {key: look_up(key) for key in keys}


def differences(spec: Spec, original: Spec, keys: list[str]) -> list[str]:
    new, old = settings(spec, keys), settings(original, keys)
    return [key for key in keys if new[key] != old[key]]


def _load(
    folder: str, storage: Storage, spec: Spec, same: list[str]
) -> tuple[signal.Origin, np.ndarray]:
    if storage.exists(join(folder, SIGNAL_FOLDER, signal.MANIFEST)):
        folder = join(folder, SIGNAL_FOLDER)  # a scheduled job's state stands for the signal in it
    origin = signal.read_origin(folder, storage)
    if changed := differences(spec, origin.spec, same):
        raise BeamDpError(
            f"{folder}: the signal was made with another {' and '.join(changed)}. Copy the "
            f"setting from {signal.MANIFEST} into the spec."
        )
    return origin, signal.read_values(folder, storage, len(origin.prefilter.channels))


def fit_to_signal(spec: Spec, folder: str, storage: Storage) -> Model:
    from beam_dp.models.signal_fit import fit_signal  # slow to import

    origin, values = _load(folder, storage, spec, ["time.period", "zones"])
    names = list(spec.zones)
    own = [number for number, zones in origin.prefilter.pools.items() if zones[0] < len(names)]
    channels, values = [origin.prefilter.channels[number] for number in own], values[own]
    shapes = {id(channel.feeds[0].taps): channel.feeds[0].taps for channel in channels}
    whole = origin.spec.time.periods
    if not (own and mechanisms.named(origin.mechanism).measures_zones) or not all(
        len(g) == whole or is_invertible(g) for g in shapes.values()
    ):
        raise BeamDpError(
            f"{folder}: counts cannot be recovered from this {origin.mechanism} signal. Fit on "
            "the signal of a zfe release."
        )
    found = fit_signal(
        dataclasses.replace(origin.spec, outages=spec.outages or origin.spec.outages),
        values / np.array([[channel.sigma] for channel in channels]),
        [channel.feeds[0].taps / channel.sigma for channel in channels],
        [[names[zone] for zone in channel.feeds[0].zones] for channel in channels],
    )
    return Model(**vars(dataclasses.replace(found, private=origin.private)))


def _within(clock: Clock, original: Clock, periods: int) -> Clock:
    """A signal of `periods` periods cannot say what happened in a part of one of them."""
    if clock.stop is None or clock.stop == original.stop:
        return clock
    if original.stop is not None and clock.stop > original.stop:
        cut_short = original.stop != clock.start_of(clock.period_at(original.stop))
        return dataclasses.replace(clock, end=original.stop, horizon=None) if cut_short else clock
    whole = clock.period_at(clock.stop)
    if clock.stop != clock.start_of(whole) and whole < periods:
        raise BeamDpError(
            f"time.end lies inside the period from {clock.label(whole)}, and the signal has one "
            f"value for all of it. End at {clock.label(whole)} or at {clock.label(whole + 1)}."
        )
    return clock


def _postfilter(
    spec: Spec, folder: str, storage: Storage, model: Model | None, mechanism: str | None
) -> tuple[signal.Origin, Plan, Estimates]:
    calendar = ["time.timezone"] * bool(spec.time.calendar or spec.privacy.unit != "release")
    same = ["time.period", "time.start", *calendar, "zones", *GUARANTEE]
    origin, values = _load(folder, storage, spec, same)
    # The guarantee is the signal's, and so is the way in which its events were read.
    spec = spec.measured_by(origin.spec.time.length)
    if spec.finer and (misfit(spec) or not all(output.is_total for output in spec.outputs)):
        raise BeamDpError(
            f"{folder}: this signal has one value per {spec.time.length}, as its release had only "
            "totals. Ask for totals over whole such periods."
        )
    clock = _within(spec.time, origin.spec.time, values.shape[1])
    spec = dataclasses.replace(spec, input=origin.spec.input)
    spec = spec if clock == spec.time else spec.with_range(clock.start, int(clock.end or 0))
    plan = design_for_signal(spec, origin.prefilter, origin.mechanism, model, mechanism)
    _, estimates = engine.postfilter(plan, values[:, : spec.time.periods])
    if estimates.misfits:
        logging.getLogger("beam_dp").warning(engine.MISFIT)
    return origin, plan, estimates


def apply(
    spec: Spec,
    signal: str | Path,
    *,
    model: Model | str | Path | None = None,
    mechanism: str | None = None,
) -> pa.Table:
    """Computes a spec's outputs from a saved signal. It spends no privacy, and writes nothing.

    Args:
        spec: Its outputs may be new. Its period, start, zones and guarantee are the signal's.
        signal: The local folder of a saved signal, or the state of a release that goes on.
        model: A model or its file, for `wiener`, `decision_feedback` and forecasts.
        mechanism: Overrides the spec's.

    Returns:
        The rows that `beam-dp apply` writes, as an Arrow table. `to_pandas` makes a DataFrame.
    """
    if is_remote(folder := str(signal)):
        raise BeamDpError(
            f"{folder}: apply reads only local folders. Copy the signal to this machine, or run "
            "`beam-dp apply`."
        )
    origin, plan, estimates = _postfilter(
        require_spec(spec), folder, Storage(), load_model(model), mechanism
    )
    if not (origin.private and plan.private):
        logging.getLogger("beam_dp").warning(guarantee.NOT_PRIVATE)
    return engine.to_table(plan, estimates)


def apply_to_signal(
    spec: Spec,
    folder: str,
    storage: Storage,
    output: release.ReleaseFolder,
    model: Model | None,
    mechanism: str | None,
) -> tuple[Plan, int]:
    """Writes the spec's outputs as a release. Returns the plan and the number of periods."""
    output.finish_interrupted()
    output.require_empty()
    origin, plan, estimates = _postfilter(spec, folder, storage, model, mechanism)
    attempt, count = keys.new_release_id(), 0
    for count, (name, data) in enumerate(engine.to_files(plan.layout, estimates), 1):  # noqa: B007
        output.stage(attempt, name, data)
    description = engine.describe(plan, origin.release_id, origin.private)
    manifest = release.manifest_bytes(description, plan.spec.time, estimates.periods)
    output.commit(attempt, count, manifest)
    return plan, estimates.periods
