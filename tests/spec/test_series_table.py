from beam_dp import Spec
from beam_dp.privacy.bounds import bounds_of
from tests import support


def test_series_keep_the_numbers_that_stored_signals_have():
    privacy = {"value_range": [0, 100], "events_per_visit": {"lobby": 2, "lab": 3}}
    document = support.spec_dict(
        input={"value": "v"}, privacy=privacy, outputs=support.one_output({"type": "count"})
    )
    spec = Spec.from_dict(document | {"zones": {"lobby": ["m1"], "lab": ["m2"]}})
    # Half of the range is 50, in steps of 0.01.
    assert spec.series.rows == (
        (0, "events", 1),
        (1, "events", 1),
        (0, "values", 5000),
        (1, "values", 5000),
    )
    assert spec.series.split_by_sums([3, 0, 2]) == [[1], [0, 2]]
    assert bounds_of(spec).events_per_visit == (2, 3, 10_000, 15_000)
