"""PipelineDP and PyDP's side of the comparison. It runs in their own environment."""

import json
import sys
import time
from typing import Any

import apache_beam as beam
import numpy as np
import pipeline_dp
import pyarrow.parquet as pq
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from pydp.algorithms.numerical_mechanisms import GaussianMechanism

ZONES, EVENTS_PER_VISIT, DRAWS = 15, 4, 200_000


def _cells(path: str) -> list[int]:
    """Each event's zone and period, already worked out as one number."""
    return list(pq.read_table(path)["cell"].to_pylist())


def count(path: str, cells: int, output: str) -> None:
    budget = pipeline_dp.NaiveBudgetAccountant(total_epsilon=1.0, total_delta=1e-6)
    engine = pipeline_dp.DPEngine(budget, pipeline_dp.BeamBackend())
    bounds = pipeline_dp.AggregateParams(
        metrics=[pipeline_dp.Metrics.COUNT],
        noise_kind=pipeline_dp.NoiseKind.GAUSSIAN,
        max_partitions_contributed=ZONES,
        max_contributions_per_partition=EVENTS_PER_VISIT,
        contribution_bounds_already_enforced=True,
    )
    fields = pipeline_dp.DataExtractors(
        partition_extractor=lambda cell: cell, value_extractor=lambda _: 1
    )
    with beam.Pipeline(FnApiRunner()) as pipeline:
        rows = pipeline | "File" >> beam.Create([path]) | beam.FlatMap(_cells)
        public = (
            pipeline | "Size" >> beam.Create([cells]) | "Cells" >> beam.FlatMap(lambda n: range(n))
        )
        counts = engine.aggregate(rows, bounds, fields, public_partitions=public)
        budget.compute_budgets()
        lines = counts | beam.MapTuple(lambda cell, result: f"{cell} {result.count}")
        lines | beam.io.WriteToText(output, shard_name_template="")


def bounded(path: str, cells: int, output: str, settings: list[list[Any]]) -> None:
    """Noisy counts for each setting, with PipelineDP's own bounding of each person and day."""
    table, results = pq.read_table(path), np.zeros((len(settings), cells))
    for result, (column, kind, partitions, each) in zip(results, settings):
        budget = pipeline_dp.NaiveBudgetAccountant(total_epsilon=1.0, total_delta=1e-6)
        bounds = pipeline_dp.AggregateParams(
            metrics=[pipeline_dp.Metrics.COUNT],
            noise_kind=pipeline_dp.NoiseKind[kind],
            max_partitions_contributed=partitions,
            max_contributions_per_partition=each,
        )
        fields = pipeline_dp.DataExtractors(
            privacy_id_extractor=lambda row: row[0],
            partition_extractor=lambda row: row[1],
            value_extractor=lambda _: 1,
        )
        rows = list(zip(table["person_day"].to_pylist(), table[column].to_pylist()))
        engine = pipeline_dp.DPEngine(budget, pipeline_dp.LocalBackend())
        counts = engine.aggregate(rows, bounds, fields, public_partitions=list(range(cells)))
        budget.compute_budgets()
        for cell, metrics in counts:
            result[cell] = metrics.count
    np.save(output, results)


def noise() -> None:
    mechanism: Any = GaussianMechanism(1.0, 1e-6, 1.0)
    for _ in range(DRAWS):
        mechanism.add_noise(0.0)


if __name__ == "__main__":
    began = time.perf_counter()
    if sys.argv[1] == "noise":
        noise()
    elif sys.argv[1] == "bounded":
        bounded(sys.argv[2], int(sys.argv[3]), sys.argv[4], json.loads(sys.argv[5]))
    else:
        count(sys.argv[1], int(sys.argv[2]), sys.argv[3])
    print(json.dumps({"seconds": time.perf_counter() - began, "draws": DRAWS}))
