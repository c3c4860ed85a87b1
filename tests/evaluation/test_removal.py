"""`audit --input`."""

import dataclasses
import json
import os
import signal
import stat
import tempfile

import numpy as np
import pyarrow as pa
import pytest

import beam_dp
from beam_dp.evaluation import removal
from beam_dp.evaluation.removal import copies
from beam_dp.evaluation.removal.copies import text as text_copies
from beam_dp.logs import reading, text, values
from beam_dp.logs.rows import Decoder
from beam_dp.logs.text.lines import LineReader
from beam_dp.privacy import sequences
from beam_dp.privacy.allowance import Allowance
from beam_dp.storage.local import Storage
from tests import support
from tests.privacy.one_person import files, rows
from tests.privacy.one_person.case import draw_case, relative_shift, signal_of
from tests.privacy.one_person.world import SUBJECT

WRITERS = [writer for writer in files.WRITERS if writer is not files.in_memory]
ONE_EVENT = {"events_per_visit": 1, "zones_per_person": 1}
COUNTS = {"outputs": support.one_output({"type": "count"}), "mechanism": {"type": "input_noise"}}
CROWD = support.events(60, 100).assign(badge=np.arange(60) + 100, note="fine")


@pytest.fixture(autouse=True)
def few_people(monkeypatch):
    monkeypatch.setattr(removal, "PEOPLE", 3)


def audit_of(folder, log, privacy=ONE_EVENT, **source):
    (folder / "log").write_text(log)
    plan = beam_dp.design(support.make_spec(input=source, privacy=privacy, **COUNTS))
    return removal.audit_log(plan, [str(folder / "log")], Storage(), seed=1)


@pytest.fixture
def audit_command(cli, tmp_path):
    def run(log, *words, status=0, **source):
        (tmp_path / "log").write_text(log)
        spec = support.write_spec(tmp_path, input=source, privacy=ONE_EVENT, **COUNTS)
        given = ["--input", tmp_path / "log", "--trials", 100, "--insecure-seed", 1]
        return cli("audit", spec, *given, *words, status=status)

    return run


def readings(numbers):
    times = (support.START + number * support.PERIOD for number in range(len(numbers)))
    return "time,sensor,n\n" + "".join(f'{t},m1,"{n}"\n' for t, n in zip(times, numbers))


def test_each_format_can_be_copied():
    assert {*copies.BINARY, text.FORMAT} == set(reading.FORMATS)


@pytest.mark.parametrize("writer", WRITERS)
def test_a_person_taken_out_of_a_file_gives_the_shift_of_a_world_without_them(
    writer, tmp_path, monkeypatch
):
    def suits(world, log, spec, _):
        can_run = "on_bad_rows" in log.keys and 2 < len(world.removed) < 9
        return can_run and log.columns.get("badge") == "int" and world.unit == "release"

    cases = (draw_case(seed, rows.single_events, writer) for seed in range(10**4))
    world, log, spec, _ = next(case for case in cases if suits(*case))
    plan = beam_dp.design(beam_dp.Spec.from_dict(spec))
    whole = signal_of(plan, log.write(world.events), tmp_path / "with")
    expected = relative_shift(
        plan, whole - signal_of(plan, log.write(world.others), tmp_path / "o")
    )

    def only_the_subject(*given, real=removal.choose_people):
        return (person for person in real(*given) if person.who == str(SUBJECT))

    monkeypatch.setattr(removal, "choose_people", only_the_subject)
    (found,) = removal.audit_log(plan, [str(tmp_path / "with")], Storage()).removals
    assert expected > 0 and found.shift == pytest.approx(expected)


@pytest.mark.parametrize(
    ("kind", "writer"),
    [(rows.counts, writer) for writer in WRITERS if writer is not files.delimited]
    + [(rows.registers, files.delimited), (rows.registers, files.parquet)]
    + [(rows.means, files.json_lines), (rows.times_in_columns, files.workbook)],
)
def test_people_are_made_up_within_the_assumed_limits(kind, writer, tmp_path):
    def suits(world, log, spec, _):
        is_cut = bool(log.keys.get("max_count"))
        can_run = log.fits_spec and "on_bad_rows" in log.keys and log.weight < 10
        return can_run and is_cut == (kind is rows.means)

    cases = (draw_case(seed, kind, writer) for seed in range(10**4))
    world, log, spec, _ = next(case for case in cases if suits(*case))
    plan = beam_dp.design(beam_dp.Spec.from_dict(spec))
    signal_of(plan, log.write(world.events), tmp_path / "log")
    assert 0 < removal.audit_log(plan, [str(tmp_path / "log")], Storage(), 1).largest_shift <= 1


@pytest.mark.parametrize(
    ("source", "before", "after"),
    [
        ({"thousands": "comma"}, ["5", "1,001"], ["5", "1,000"]),
        ({"thousands": "point"}, ["5", "1.000"], ["5", "999"]),
        ({"round_counts": True}, ["2,5", "1"], ["1,5", "1"]),
        # A false reading stays, and so do those after a reset.
        ({"cumulative": True}, [500, 501, 590, 0, 591, 3, 9], [500, 501, 589, 0, 590, 3, 9]),
        # A rise of 0.6 holds no whole event, though it passes a whole number.
        ({"cumulative": True, "round_counts": True}, [0.7, 1.3, 2.4], [0.7, 1.3, 1.4]),
    ],
)
def test_the_heaviest_person_is_one_event_less(source, before, after, tmp_path, monkeypatch):
    copied, real = [], text_copies.Lines.write

    def write(self, target, edits):
        real(self, target, edits)
        copied.append(target.read_text())

    monkeypatch.setattr(text_copies.Lines, "write", write)
    assert audit_of(tmp_path, readings(before), count="n", **source).passed
    assert copied[0].replace('"', "") == readings(after).replace('"', "")


def test_an_event_is_taken_out_with_its_copies(tmp_path):
    log = CROWD.loc[CROWD.index.repeat(2)].query("sensor != 'm4'").to_csv(index=False)
    found = audit_of(tmp_path, log, id="badge").removals
    assert [(each.rows, round(each.shift, 6)) for each in found] == [(2, 1)] * 3


@pytest.mark.parametrize("block", [200, 1 << 20], ids=["many blocks", "one"])
def test_a_reader_that_takes_a_note_for_rows_is_caught(block, tmp_path, monkeypatch):
    """Taking out decoded events would miss this, as they bear other badges."""
    note = CROWD.assign(sensor="m3", badge=CROWD["badge"] + 100)[:9].to_csv(index=False)
    forger = CROWD.assign(note=CROWD["note"].where(CROWD["badge"] != 130, note))
    log, source = forger.to_csv(index=False), {"person": "badge", "on_bad_rows": "skip"}
    monkeypatch.setattr(text_copies, "_BLOCK_BYTES", block)
    assert audit_of(tmp_path, log, **source).passed

    def careless(self, chunk, real=LineReader.read):
        return real(self, dataclasses.replace(chunk, data=chunk.data.replace(b'"', b"")))

    monkeypatch.setattr(LineReader, "read", careless)
    (fault,) = (each for each in audit_of(tmp_path, log, **source).removals if not each.passed)
    assert (fault.kind, fault.who, fault.rows) == ("oddest", "130", 1) and fault.shift >= 3


def test_a_warning_about_the_log_is_given_once(audit_command):
    log = CROWD.assign(note=CROWD["note"].where(CROWD.index != 5, CROWD[:3].to_csv(index=False)))
    assert audit_command(log.to_csv(index=False)).err.count("look like rows") == 1


def test_bounding_that_keeps_too_much_is_caught(tmp_path, monkeypatch):
    log = CROWD.assign(badge=CROWD["badge"].where(CROWD.index % 2 == 0, 7)).to_csv(index=False)
    assert audit_of(tmp_path, log, support.ALLOWANCE, person="badge").largest_shift > 0.99

    def generous(self, prefilter, real=Allowance.__init__):
        real(self, prefilter)
        self._limit = int(1.2 * self._limit)

    monkeypatch.setattr(Allowance, "__init__", generous)
    heaviest = audit_of(tmp_path, log, support.ALLOWANCE, person="badge").removals[0]
    assert heaviest.who == "7, the day of 2024-01-01" and heaviest.rows == 30
    assert heaviest.shift == pytest.approx((7 / 6) ** 0.5)


def test_a_register_that_counts_again_after_each_false_zero_is_caught(tmp_path, monkeypatch):
    log = readings([500, 510, 0, 511, 0, 512, 0, 513])
    assert audit_of(tmp_path, log, count="n", cumulative=True).passed
    real = sequences.follow

    def forgetful(usage, rows, source, notes):
        return real(usage, rows, dataclasses.replace(source, max_count=10**6), notes)

    monkeypatch.setattr(sequences, "follow", forgetful)
    assert audit_of(tmp_path, log, count="n", cumulative=True).largest_shift == pytest.approx(
        2**0.5
    )


def test_the_command_fails_if_one_event_removes_a_row_of_many(audit_command, monkeypatch):
    log, source = readings([3, 1000, 5]), {"count": "n", "on_bad_rows": "skip"}
    said = " ".join(audit_command(log, **source).out.split())
    assert "Passed" in said and "limits themselves are assumed, and were not tested" in said

    def three_digits(*given, real=values.parse_counts):
        return np.where((counts := real(*given)) > 999, -1, counts)

    monkeypatch.setattr(values, "parse_counts", three_digits)
    result = json.loads(audit_command(log, "--json", status=1, **source).out)
    assert (
        not (result["passed"] or result["log"]["passed"]) and result["log"]["limits"] == "assumed"
    )
    assert result["log"]["largest_shift"] == pytest.approx(999)


def test_the_command_fails_if_one_person_decides_whether_the_job_runs(audit_command, monkeypatch):
    def needs_all(self, columns, place, real=Decoder.decode):
        if len(columns["time"]) < len(CROWD):
            raise beam_dp.BeamDpError(f"{place}: too short")
        return real(self, columns, place)

    monkeypatch.setattr(Decoder, "decode", needs_all)
    log = CROWD.assign(badge="\x1b[2J" + CROWD["badge"].astype(str)).to_csv(index=False)
    said = audit_command(log, status=1, person="badge").out
    assert "whether the job runs" in said and "FAILED" in said and "assumed" not in said
    assert "\x1b" not in said and "beam-dp-audit" not in said


def test_a_fault_in_the_copy_is_not_blamed_on_the_release(audit_command, monkeypatch):
    monkeypatch.setattr(text_copies.Lines, "write", lambda _, path, edits: path.write_text(""))
    assert "cannot test this file" in audit_command(CROWD.to_csv(index=False), status=2).err


@pytest.mark.parametrize(
    ("log", "words"),
    [("time,sensor\n", "nobody to take out"), ("time,sensor\nnever,m1\n", "line 2: cannot read")],
)
def test_a_log_that_tests_nothing_does_not_pass(log, words, audit_command):
    assert words in audit_command(log, status=2).err


def test_nor_does_one_whose_counts_are_all_zero(audit_command):
    assert "nobody to take out" in audit_command(readings([0, 0]), status=2, count="n").err


@pytest.mark.parametrize("is_ended", [False, True])
def test_copies_are_private_and_are_removed(is_ended, audit_command, tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    modes, real = set(), text_copies.Lines.write

    def write(*given):
        real(*given)
        modes.update(stat.S_IMODE(each.stat().st_mode) for each in temporary.iterdir())
        if is_ended:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(text_copies.Lines, "write", write)
    audit_command(log := CROWD.to_csv(index=False), status=int(is_ended))
    assert modes == {0o700} and not any(temporary.iterdir())
    assert (tmp_path / "log").read_text() == log


def test_it_stops_when_its_time_is_up(tmp_path, monkeypatch):
    monkeypatch.setattr(removal, "PEOPLE", 60)
    monkeypatch.setattr(removal, "SECONDS", -1)
    result = audit_of(tmp_path, CROWD.to_csv(index=False), person="badge")
    assert [each.kind for each in result.removals] == ["heaviest", "oddest", "at random"]


def test_columns_in_folder_names_are_kept(tmp_path):
    table = pa.Table.from_pandas(CROWD)
    pa.parquet.write_to_dataset(table, tmp_path / "log", ["sensor"])
    spec = support.make_spec(input={"person": "badge"}, privacy=ONE_EVENT, **COUNTS)
    result = removal.audit_log(beam_dp.design(spec), [str(tmp_path / "log")], Storage())
    assert [each.shift for each in result.removals] == pytest.approx([1, 1, 1])
