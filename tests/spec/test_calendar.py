"""Calendar periods, totals and resets, against pandas."""

import numpy as np
import pandas as pd
import pytest

import beam_dp
from tests import support

EXACT = {"epsilon": 1e7, "events_per_visit": 1}
PLACES = [
    ("Europe/Berlin", "2024-02-10", "2024-11-20"),  # with a leap day
    ("Australia/Sydney", "2024-03-20 06:00", "2024-10-20 12:00"),
    ("America/Santiago", "2024-03-20", "2024-09-20"),  # its clocks change at midnight
    ("America/Havana", "2024-02-20", "2024-11-20"),  # one midnight comes twice
    ("Australia/Lord_Howe", "2024-03-20", "2024-10-20"),  # by half an hour
]
RULES = {"day": "D", "week": "W-SUN", "month": "M"}


def log_for(zone, start, end):
    """An event every ten minutes, and some more at random."""
    times = pd.date_range(start, end, freq="10min", tz=zone, inclusive="left")
    times = times.append(times[np.random.default_rng(0).integers(0, len(times), 5000)])
    return pd.DataFrame({"time": times, "sensor": "m3"})


def labels(times, per):
    return times.dt.tz_localize(None).dt.to_period(RULES[per])


def release(place, period, outputs, **privacy):
    zone, start, end = place
    clock = {"period": period, "start": start, "end": end, "timezone": zone}
    plan = beam_dp.design(support.make_spec(time=clock, privacy=EXACT | privacy, outputs=outputs))
    rows = beam_dp.release(plan, log_for(*place), insecure_seed=1)
    return rows.assign(time=rows["time"].dt.tz_convert(zone))


def of(filter_):
    return {"zones": ["lab"], "filter": filter_}


@pytest.mark.parametrize("per", RULES)
@pytest.mark.parametrize("place", PLACES, ids=lambda place: place[0])
def test_periods_and_totals(place, per):
    times, total = log_for(*place)["time"], of({"type": "total", "per": per})
    expected = times.groupby(labels(times, per)).agg(["size", "min"])
    for rows in (
        release(place, per, {"y": of({"type": "count"})}),
        release(place, "3min", {"y": total}),
        release(place, "30min", {"y": total, "other": of({"type": "count"})}).query(
            "output == 'y'"
        ),
    ):
        assert rows["value"].round().tolist() == expected["size"].tolist()
        assert labels(rows["time"], per).tolist() == expected.index.tolist()
        assert rows["time"].tolist()[1:] == expected["min"].tolist()[1:]


@pytest.mark.parametrize("place", PLACES, ids=lambda place: place[0])
def test_a_running_total_that_resets(place):
    rows = release(place, "30min", {"y": of({"type": "running_total", "reset": "day"})})
    counts = log_for(*place).set_index("time").tz_convert("UTC").resample("30min").size()
    expected = counts.groupby(counts.index.tz_convert(place[0]).date).cumsum()
    assert rows["value"].round().tolist() == expected.tolist()


def test_weeks_and_months_together():
    both = {per: of({"type": "total", "per": per}) for per in ("week", "month")}
    rows, times = release(PLACES[0], "1h", both), log_for(*PLACES[0])["time"]
    for per in both:
        found = rows[rows["output"] == per]["value"].round().tolist()
        assert found == times.groupby(labels(times, per)).size().tolist()


def test_intervals_must_be_whole_periods_and_fixed_days_get_a_warning(cli, tmp_path):
    with pytest.raises(beam_dp.BeamDpError, match="one begins at 2024-04-01T00:00"):
        release(PLACES[0], "6h", {"y": of({"type": "running_total", "reset": "day"})})
    clock = {"period": "1w", "end": "2024-06-01", "timezone": "Europe/Berlin"}
    counts = support.one_output({"type": "count"})
    assert (
        "period: week" in cli("plan", support.write_spec(tmp_path, time=clock, outputs=counts)).err
    )
    assert not cli(
        "plan", support.write_spec(tmp_path, time=clock | {"end": "2024-03-01"}, outputs=counts)
    ).err
