"""Collects the elements of a pipeline that runs in this process."""

import itertools

import apache_beam as beam
import pandas as pd

_SEEN = {}
_NAMES = itertools.count()


def _record(element, name, timestamp=beam.DoFn.TimestampParam):
    _SEEN[name].append((element, timestamp))


class Recorder:
    def __init__(self):
        self._name = next(_NAMES)
        _SEEN[self._name] = []

    def sink(self):
        return beam.Map(_record, self._name)

    @property
    def elements(self):
        return [element for element, _ in _SEEN[self._name]]

    @property
    def timestamps(self):
        return [timestamp for _, timestamp in _SEEN[self._name]]

    def frame(self):
        rows = [
            row._asdict() | {"time": row.time.to_utc_datetime(has_tz=True)} for row in self.elements
        ]
        return pd.DataFrame(rows)
