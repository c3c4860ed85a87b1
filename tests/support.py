"""Logs and checks that several tests use, and the testbed's helpers under one name."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from beam_dp.privacy.bounds import Bounds
from beam_dp.privacy.calibration import noise_multiplier
from beam_dp.spec.series import series_table
from testbed.real_logs import (
    ROOT,
    SHARED,
    fitted,
    read_counts,
    real_counts,
    real_log,
    real_spec,
    shared,
)
from testbed.reference import (
    measured_mse,
    planned_mse,
    reference_filter,
    reference_outputs,
    run_on_counts,
)
from testbed.sources import ar_counts, ar_model, hand_model
from testbed.specs import (
    ALLOWANCE,
    PAPER_PRIVACY,
    PERIOD,
    START,
    end_after,
    make_spec,
    numbered_zones,
    one_output,
    paper_spec,
    spec_dict,
)


def write_spec(folder, file="spec.yaml", **changes):
    (folder / file).write_text(yaml.safe_dump(spec_dict(**changes), sort_keys=False))
    return folder / file


def bounds(events, *others):
    """For zones with so many events per visit. `others` are the further bounds, in order."""
    return Bounds(1, 1e-6, tuple(events), *others, series=series_table(len(events)))


def events(rows=600, periods=120, seed=0, sensors=("m1", "m2", "m3", "m4")):
    """Random events at whole seconds, in the order of time."""
    rng = np.random.default_rng(seed)
    seconds = np.sort(rng.integers(0, periods * 180, rows))
    return pd.DataFrame(
        {"time": START + pd.to_timedelta(seconds, "s"), "sensor": rng.choice(sensors, rows)}
    )


def ordered(frame):
    frame = frame.assign(time=pd.to_datetime(frame["time"], utc=True).astype("datetime64[us, UTC]"))
    return frame[["time", "output", "value", "stderr"]].sort_values(
        ["time", "output"], ignore_index=True
    )


def assert_same_release(a, b):
    a, b = (pd.read_parquet(x) if isinstance(x, Path) else x for x in (a, b))
    assert len(a)
    pd.testing.assert_frame_equal(ordered(a), ordered(b), check_exact=True)
