import apache_beam as beam
import numpy as np
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from beam_dp.transforms.runtime import grouping, runners
from beam_dp.transforms.runtime.messages import KEYED, Message, to_key

LENGTHS = {0: [0], 1: [5, 5, 100_000], 2: [200_000, 1, 70_000, 70_000]}


def messages(_):
    for number, lengths in LENGTHS.items():
        yield from (to_key(number, Message(0, 0, 1, np.arange(length))) for length in lengths)


def summary(grouped):
    contents = [message.content for message in grouped[1]]
    assert all((content == np.arange(len(content))).all() for content in contents)
    return grouped[0][1], sorted(map(len, contents))


@pytest.mark.parametrize("in_state", [False, True])
def test_each_key_comes_once_with_all_its_messages(in_state, monkeypatch):
    monkeypatch.setattr(runners, "of", lambda _: runners.Runner("", has_small_records=in_state))
    with beam.Pipeline(FnApiRunner()) as pipeline:
        made = pipeline | beam.Impulse() | beam.FlatMap(messages).with_output_types(KEYED)
        found = made | grouping.GroupMessages() | beam.Map(summary)
        assert_that(found, equal_to([(key, sorted(each)) for key, each in LENGTHS.items()]))
