"""Two transforms that the DirectRunner's streaming engine needs, and has no public way to add.

This is the one place that uses its private hook. Get it through `runners.direct_hooks`, which says
so if the hook has gone.
"""

from collections.abc import Callable
from typing import Any

import apache_beam as beam
from apache_beam.runners.direct import transform_evaluator
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP


def read(begin: Any, new_session: Callable[[], Any], picks_engine: bool) -> Any:
    """A source with a watermark, from a `polling.Session`."""
    if picks_engine:
        nothing = begin | "Nothing" >> beam.Create([]).with_output_types(tuple[int, int])
        nothing | "ChooseEngine" >> beam.ParDo(_NeedsRealTimeFn())
    return begin | "Read" >> _Read(new_session)


class _NeedsRealTimeFn(beam.DoFn):
    """The default runner picks the engine that has our hook for a graph with such a timer."""

    TIMER = userstate.TimerSpec("unused", userstate.TimeDomain.REAL_TIME)

    def process(self, _: Any, timer: Any = beam.DoFn.TimerParam(TIMER)) -> None:
        """It gets no element."""

    @userstate.on_timer(TIMER)
    def fire(self) -> None:
        """The timer is never set."""


class _Read(beam.PTransform):
    def __init__(self, new_session: Callable[[], Any]) -> None:
        super().__init__()
        self.new_session, self.session, self.watermark = new_session, None, MIN_TIMESTAMP
        self.failure: Exception | None = None

    def expand(self, begin: Any) -> Any:
        return beam.PCollection(begin.pipeline, is_bounded=False)

    def get_windowing(self, _: Any) -> Any:
        return beam.Windowing(GlobalWindows())


class _ReadEvaluator(transform_evaluator._TransformEvaluator):
    """One poll per bundle. The DirectRunner has no checkpoints, so it acknowledges at once."""

    def process_element(self, element: Any) -> None:
        """A root transform has no input."""

    def finish_bundle(self) -> Any:
        read = self._applied_ptransform.transform
        # Beam retries a bundle that fails, and must not go on after messages that were dropped.
        if read.failure:
            raise read.failure
        session, read.session = read.session or read.new_session(), None
        try:
            polled = session.poll()
        except Exception as error:
            read.failure = error
            session.close()
            raise
        polled.acknowledge()
        bundle = self._evaluation_context.create_bundle(next(iter(self._outputs)))
        for element in polled.elements:
            bundle.output(GlobalWindows.windowed_value(element, read.watermark))
        again = [self._evaluation_context.create_bundle(beam.pvalue.PBegin(read.pipeline))]
        watermark = read.watermark = max(read.watermark, polled.watermark or read.watermark)
        if polled.is_last:
            session.finish()
            watermark, read.watermark, again = MAX_TIMESTAMP, MIN_TIMESTAMP, []
        else:
            read.session = session
        made = [bundle] if polled.elements else []
        return TransformResult(self, made, again, None, {None: watermark})


class SkipEmptyBundles(beam.PTransform):
    """The engine sets a step up anew for each bundle, even an empty one, and each gives the next
    step a bundle for each of its outputs. Where paths fork and join, those multiply."""

    def expand(self, pcoll: Any) -> Any:
        return beam.PCollection(pcoll.pipeline, None, pcoll.element_type, is_bounded=False)


class _SkipEvaluator(transform_evaluator._TransformEvaluator):
    def start_bundle(self) -> None:
        self._bundle = self._evaluation_context.create_bundle(next(iter(self._outputs)))
        self._is_empty = True

    def process_element(self, element: Any) -> None:
        self._bundle.output(element)
        self._is_empty = False

    def finish_bundle(self) -> Any:
        return TransformResult(self, [] if self._is_empty else [self._bundle], [], None, None)


transform_evaluator.TransformEvaluatorRegistry._test_evaluators_overrides.update(
    {_Read: _ReadEvaluator, SkipEmptyBundles: _SkipEvaluator}
)
