"""Draws worlds, writes each with and without one person-unit, and measures the shift.

ONE_PERSON_SEEDS=0:20000 makes a longer run, and ONE_PERSON_SEEDS=123 repeats one world. The logs
of a world that fails stay in pytest's temporary folder.
"""

import dataclasses
import json
import math
import os
import shutil
from collections import Counter

import pytest

import beam_dp
from beam_dp.logs import reading
from beam_dp.logs.format import SIGNATURE_BYTES
from beam_dp.logs.text import chunks
from beam_dp.spec.schema import spec_schema
from tests.privacy.one_person import files, rows
from tests.privacy.one_person.case import draw_case, relative_shift, signal_of

SEEDS = os.environ.get("ONE_PERSON_SEEDS", "0:450")
# The keys that have no bearing on what one person does to the signal of a job over files.
EXEMPT = {"name", "time.lateness", "privacy.budget"}
FAULTS_SHOWN = 3
SECTIONS = ("input", "time", "privacy")


@dataclasses.dataclass
class Outcome:
    features: set  # the keys and choices of the spec, and the formats, writer and kind of row
    shift: float | None = None  # over the stated sensitivity; None if nothing was published
    fault: str | None = None
    refusal: str | None = None


def try_world(seed, folder, patch):
    world, log, document, features = draw_case(seed)
    if seed % 10 == 0:  # so that rows lie across the edges between workers
        patch.setattr(chunks, "CHUNK_BYTES", 1000)
        patch.setattr(reading, "SPLIT_BYTES", 2500)
    try:
        plan = beam_dp.design(beam_dp.Spec.from_dict(document))
    except beam_dp.BeamDpError as error:
        return Outcome(features, refusal=str(error))
    folder.mkdir()
    (folder / "spec.json").write_text(json.dumps(document))
    signals, stops = [], []
    for side, events in {"with": world.events, "without": world.others}.items():
        contents = log.write(events)
        features |= formats_of(contents)
        try:
            signals.append(signal_of(plan, contents, folder / side))
        except beam_dp.BeamDpError as error:
            stops.append(str(error))
        except Exception as error:
            error.add_note(f"The log is in {folder / side}.")
            raise
    if len(stops) == 1 and log.keys.get("on_bad_rows") == "skip" and log.fits_spec:
        return Outcome(features, fault=f"one person decides whether the job stops: {stops[0]}")
    if stops:
        return Outcome(features, refusal=stops[0])
    shift = relative_shift(plan, signals[0] - signals[1])
    fault = None if shift <= 1 else f"the shift is {shift:.4g} times the sensitivity"
    return Outcome(features | keys_of(document), shift, fault)


def formats_of(contents):
    starts = [each[:SIGNATURE_BYTES] for each in contents.values() if isinstance(each, bytes)]
    return {next(each for each in reading.FORMATS if each.recognises(start)) for start in starts}


def keys_of(document):
    used = {(f"{s}.{key}", value) for s in SECTIONS for key, value in _texts(document[s])}
    return {key for key, _ in _texts(document)} | {key for key, _ in used} | used


def _texts(section):
    return [(key, str(value)) for key, value in section.items() if value is not None]


def all_features():
    """From the product's own tables, so that what is added there must be drawn here."""
    schema = spec_schema()["properties"]
    keys = {f"{s}.{key}": own for s in SECTIONS for key, own in schema[s]["properties"].items()}
    choices = {(key, choice) for key, own in keys.items() for choice in own.get("enum", ())}
    defaults = {("input.on_bad_rows", "fail"), ("privacy.calibration", "tight")}
    ours = {*rows.KINDS, *files.WRITERS}
    return {*schema, *keys, *choices, *reading.FORMATS, *ours} - EXEMPT - defaults


@pytest.mark.timeout(0 if "ONE_PERSON_SEEDS" in os.environ else 600)
def test_one_person_moves_the_signal_by_at_most_the_sensitivity(tmp_path):
    first, _, stop = SEEDS.partition(":")
    outcomes, faults = [], []
    for seed in range(int(first), int(stop or int(first) + 1)):
        with pytest.MonkeyPatch.context() as patch:
            outcomes.append(try_world(seed, folder := tmp_path / str(seed), patch))
        if outcomes[-1].fault:
            faults.append(f"{folder}: {outcomes[-1].fault}")
            if len(faults) == FAULTS_SHOWN:
                break
        else:
            shutil.rmtree(folder, ignore_errors=True)
    assert not faults, "\n".join(faults)
    if stop:
        check_that_the_worlds_tell_something(outcomes)


def check_that_the_worlds_tell_something(outcomes):
    refusals = Counter(each.refusal[-80:] for each in outcomes if each.refusal)
    assert refusals.total() < 0.15 * len(outcomes), refusals.most_common(5)
    # Only where the person comes close to the bound would a small fault show.
    close = [each for each in outcomes if each.shift and each.shift > 0.6]
    assert len(close) > 0.3 * len(outcomes)
    assert math.isclose(max(each.shift for each in close), 1, abs_tol=1e-6)
    missing = all_features() - set().union(*(each.features for each in outcomes if each.shift))
    assert not missing, f"No world measured {missing}. See __init__.py for how to add them."
