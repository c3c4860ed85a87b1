"""A polling source for the DirectRunner. It uses a private hook of Beam's, so only a live source
on that runner imports this module."""

from collections.abc import Callable
from typing import Any

import apache_beam as beam
from apache_beam.runners.direct import transform_evaluator
from apache_beam.runners.direct.util import TransformResult
from apache_beam.transforms import userstate
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MAX_TIMESTAMP, MIN_TIMESTAMP

from beam_dp.transforms import context


def read(begin: Any, new_session: Callable[[], Any]) -> Any:
    if context.runner_name(begin) != "BundleBasedDirectRunner":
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


class _Evaluator(transform_evaluator._TransformEvaluator):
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
            turn = session.turn()
        except Exception as error:
            read.failure = error
            session.close()
            raise
        turn.acknowledge()
        bundle = self._evaluation_context.create_bundle(next(iter(self._outputs)))
        for element in turn.elements:
            bundle.output(context.at(element, read.watermark))
        again = [self._evaluation_context.create_bundle(beam.pvalue.PBegin(read.pipeline))]
        watermark = read.watermark = max(read.watermark, turn.watermark or read.watermark)
        if turn.is_last:
            session.finish()
            watermark, read.watermark, again = MAX_TIMESTAMP, MIN_TIMESTAMP, []
        else:
            read.session = session
        return TransformResult(self, [bundle] * bool(turn.elements), again, None, {None: watermark})


transform_evaluator.TransformEvaluatorRegistry._test_evaluators_overrides[_Read] = _Evaluator
