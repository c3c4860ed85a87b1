"""A Pub/Sub subscription as an unbounded PCollection of messages, on any runner.

Dataflow has a native reader. Flink and Prism get a splittable DoFn. The DirectRunner's own
reader blocks while there are no messages, which would make the timing of values depend on the
data, and it ignores the watermarks of splittable DoFns; so it gets a small root transform.
"""

import functools
import secrets
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.runners.direct import transform_evaluator
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP, Timestamp

from beam_dp.errors import BeamDpError
from beam_dp.spec.clock import SECOND
from beam_dp.transforms import context, pubsub
from beam_dp.transforms.pubsub import Message, Puller

# Flink can leave the last timers unfired when the watermark leaps to its end. So keep it moving
# for a while after the last period has closed.
_RUN_OUT = 30 * SECOND


class ReadSubscription(beam.PTransform):
    def __init__(self, address: str, opens: int, closes: int | None) -> None:
        """Reads from the instant `opens`; where the runner allows, ends after `closes`."""
        super().__init__()
        self._source = (pubsub.resource(address, "subscriptions"), opens, closes)

    def expand(self, begin: Any) -> Any:
        runner = context.runner_name(begin)
        if runner == "DataflowRunner":
            native = beam.io.ReadFromPubSub(subscription=self._source[0], with_attributes=True)
            return begin | native | beam.Map(pubsub.from_beam)
        if runner.endswith("DirectRunner"):
            begin.pipeline.runner = BundleBasedDirectRunner()
            return begin | _DirectRead(*self._source)
        if (
            runner == "FlinkRunner"
            and int(context.option(begin, "checkpointing_interval") or 0) <= 0
        ):
            raise BeamDpError(
                "Messages are acknowledged at checkpoints, and this Flink job has none. Add "
                "--checkpointing_interval=5000, which is less than the subscription's ack deadline."
            )
        messages = begin | beam.Impulse() | beam.ParDo(_PullFn(*self._source))
        messages.is_bounded = False
        return messages


def _stamp(micros: int) -> Timestamp:
    return Timestamp(micros=micros // 1000 * 1000)


class _Polls(beam.RestrictionProvider):
    """Numbers the polls. There is one reader, so the range is never split."""

    def initial_restriction(self, _: Any) -> OffsetRange:
        return OffsetRange(0, 1 << 62)

    def create_tracker(self, restriction: OffsetRange) -> OffsetRestrictionTracker:
        return _Unsplittable(restriction)

    def restriction_size(self, _: Any, restriction: OffsetRange) -> int:
        return 1


class _Unsplittable(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder: float) -> Any:
        return None if fraction_of_remainder else super().try_split(0)

    def is_bounded(self) -> bool:
        return False


# Per process, as Beam makes new DoFns while bundles await their checkpoint: the puller of each
# job, and the number of the poll that it expects next.
_PULLERS: dict[str, tuple[Puller, int]] = {}


class _PullFn(beam.DoFn):
    def __init__(self, subscription: str, opens: int, closes: int | None) -> None:
        self._subscription, self._opens, self._closes = subscription, opens, closes
        self._job = secrets.token_hex(8)

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        _: bytes,
        finalizer: Any = beam.DoFn.BundleFinalizerParam,
        polls: Any = beam.DoFn.RestrictionParam(_Polls()),
        watermarks: Any = beam.DoFn.WatermarkEstimatorParam(
            ManualWatermarkEstimator.default_provider()
        ),
    ) -> Iterator[Any]:
        number = polls.current_restriction().start
        if not polls.try_claim(number):
            return
        puller, expected = _PULLERS.get(self._job) or (Puller(self._subscription, self._opens), -1)
        if number != expected:  # a new process, or a return to a checkpoint
            puller.await_redelivery()
        _PULLERS[self._job] = puller, number + 1
        messages, ack_ids, watermark = puller.poll()
        finalizer.register(functools.partial(puller.acknowledge, ack_ids))
        reached = watermarks.current_watermark() or MIN_TIMESTAMP
        for message in messages:
            yield TimestampedValue(message, max(_stamp(message.published), reached))
        watermarks.set_watermark(reached if watermark is None else max(_stamp(watermark), reached))
        if _has_ended(watermark, self._closes and self._closes + _RUN_OUT):
            polls.try_claim(polls.current_restriction().stop)
        else:
            polls.defer_remainder()


def _has_ended(watermark: int | None, closes: int | None) -> bool:
    return watermark is not None and closes is not None and watermark > closes


class _DirectRead(beam.PTransform):
    def __init__(self, subscription: str, opens: int, closes: int | None) -> None:
        super().__init__()
        self.source = (subscription, opens, closes)
        self.puller: Puller | None = None
        self.watermark = MIN_TIMESTAMP
        transform_evaluator.TransformEvaluatorRegistry._test_evaluators_overrides[_DirectRead] = (
            _DirectEvaluator
        )

    def expand(self, begin: Any) -> Any:
        return beam.PCollection(begin.pipeline, element_type=Message, is_bounded=False)

    def get_windowing(self, _: Any) -> Any:
        return beam.Windowing(GlobalWindows())


class _DirectEvaluator(transform_evaluator._TransformEvaluator):
    """One poll per bundle. The DirectRunner has no checkpoints, so it acknowledges at once."""

    def process_element(self, element: Any) -> None:
        """A root transform has no input."""

    def finish_bundle(self) -> Any:
        read = self._applied_ptransform.transform
        subscription, opens, closes = read.source
        read.puller = read.puller or Puller(subscription, opens)
        messages, ack_ids, watermark = read.puller.poll()
        read.puller.acknowledge(ack_ids)
        bundle = self._evaluation_context.create_bundle(next(iter(self._outputs)))
        for message in messages:
            bundle.output(context.at(message, max(_stamp(message.published), read.watermark)))
        again = [self._evaluation_context.create_bundle(beam.pvalue.PBegin(read.pipeline))]
        if _has_ended(watermark, closes):
            read.puller.close()
            read.watermark, again = MAX_TIMESTAMP, []
        elif watermark is not None:
            read.watermark = max(read.watermark, _stamp(watermark))
        return TransformResult(
            self, [bundle] if messages else [], again, None, {None: read.watermark}
        )
