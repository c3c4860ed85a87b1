"""One person's shift across the runs of a scheduled release. one_person/ has that of one job."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from beam_dp.cli import main
from beam_dp.privacy import noise
from beam_dp.storage.local import Storage
from beam_dp.store import signal
from tests import support

HEADER = "time,sensor,badge,note\n"
OTHERS = support.events(300, 40).assign(badge=np.arange(300) % 100, note='"big" door')
OTHERS = OTHERS.assign(line=[",".join(map(str, row)) + "\n" for row in OTHERS.to_numpy()])
EARLY = OTHERS["time"] < support.START + pd.Timedelta("1h")
PRIVACY = {"visits_per_zone": 2, "min_gap": "6min", "zones_per_person": 2}
# The person's rows: a minute, a sensor, and what follows the id. Both have rows for the second run.
HEAVY = [(minute, s, ",x") for minute in (0, 0, 6, 6, 70, 70) for s in ("m4", "m1", "m3")]
BROKEN = [(70, "m1", ',"x'), ("never", "m1", ",x")]


def lines(rows):
    def time(minute):
        return minute if minute == "never" else support.START + pd.Timedelta(minutes=minute)

    return "".join(f"{time(minute)},{sensor},07{rest}\n" for minute, sensor, rest in rows)


def filtered(own):
    """The signal less its noise, in sigmas, and the shift that the guarantee allows."""
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        patch.setattr(noise, "draw", lambda key, channel, first, values, sigma: 0 * values)
        folder, source = Path(name), {"person": "badge", "on_bad_rows": "skip"}
        spec = support.write_spec(folder, input=source, privacy=PRIVACY, time=support.end_after(40))

        def run(log, *more):
            places = [
                "--input",
                folder / log,
                "--output",
                folder / "out",
                "--save-signal",
                folder / "v",
            ]
            words = ["run", spec, *places, "--runner=DirectRunner", *more]
            assert main(list(map(str, words))) == 0

        (folder / "a").write_text(HEADER + own + "".join(OTHERS["line"][EARLY]))
        state = ["--state", folder / "state", "--allow-empty", "--until"]
        run("a", *state, "2024-01-01 01:00")
        with open(folder / "a", "a") as log:  # the export goes on, into the same file
            log.write("".join(OTHERS["line"][~EARLY]))
        (folder / "b").write_text(HEADER)
        run("b", *state, "2024-01-01 02:00")
        prefilter = signal.read_origin(f"{name}/v", Storage()).prefilter
        values = signal.read_values(f"{name}/v", Storage(), len(prefilter.channels))
    return values / np.array([[channel.sigma] for channel in prefilter.channels]), prefilter.shift


def test_one_person_in_a_file_that_grows_between_runs(cli):
    without, allowed = filtered("")
    heavy, broken = (np.linalg.norm(filtered(lines(own))[0] - without) for own in (HEAVY, BROKEN))
    assert 0.8 * allowed < heavy <= allowed and broken <= allowed
