"""A writer may take a column's type, or the columns themselves, from all the rows that it has.

One person's row then changes how the others are written. They must still be read alike.
"""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests import support

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "json": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}
ROW = {"time": "2024-01-01 01:00", "day": "2024-01-01", "sensor": "7/north", "way": "north"}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("source", "number", "period"),
    [
        ({"sensor": ["n", "way"]}, 7, 20),
        ({"time": ["day", "n"], "time_format": "%Y-%m-%d %H"}, 1, 20),
        ({"time": "n", "time_format": "%Y%m%d"}, 20240101, 0),
        ({"time": "n", "time_format": "%Y%m%d%H%M"}, 202401010100, 20),
        ({"time": "n", "time_format": "%Y%m%d%H%M%S"}, 20240101010000, 20),
    ],
)
def test_a_missing_cell_makes_floats_of_the_others(source, number, period, writer, tmp_path):
    spec = support.make_spec(
        input=source | {"on_bad_rows": "skip"},
        zones={"gate": ["7/north"]},
        outputs=support.one_output({"type": "count"}),
    )
    others = [ROW | {"n": number}] * 50
    for rows in (others, [*others, ROW | {"n": None, "day": None}]):
        WRITERS[writer](pd.DataFrame(rows), tmp_path / "log")
        counts = support.read_counts(spec, tmp_path / "log")
        assert counts[0, period] == counts.sum() == 50


def test_a_part_of_a_sensor_may_really_end_in_a_zero(tmp_path):
    (tmp_path / "log").write_text("time,km,way\n2024-01-01,7.0,north\n")
    spec = support.make_spec(
        input={"sensor": ["km", "way"]},
        zones={"whole": ["7/north"], "decimal": ["7.0/north"]},
        outputs=support.one_output({"type": "count"}),
    )
    assert support.read_counts(spec, tmp_path / "log").sum(axis=1).tolist() == [0, 1]


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pd.DataFrame([]).to_csv(path),
        lambda path: pq.write_table(pa.Table.from_pylist([]), path),
        lambda path: path.write_text('{"reply": {"rows": null}}'),
    ],
    ids=["csv", "parquet", "json"],
)
def test_a_day_on_which_nobody_came_has_no_columns(write, tmp_path):
    write(tmp_path / "log")
    spec = support.make_spec(input={"table": "reply.rows"})
    assert support.read_counts(spec, tmp_path / "log").sum() == 0
