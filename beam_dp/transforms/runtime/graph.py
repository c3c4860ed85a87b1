"""Small helpers for building the graph."""

from collections.abc import Callable, Iterable
from typing import Any

import apache_beam as beam

from beam_dp.transforms.runtime import runners
from beam_dp.transforms.runtime.messages import KEYED


def once(pipeline: Any, label: str, make: Callable[..., Iterable[Any]], *arguments: Any) -> Any:
    """The keyed messages that a function makes on a worker, once in each run of the job."""
    impulse = pipeline | f"Before{label}" >> beam.Impulse()
    return impulse | label >> beam.FlatMap(_call, make, *arguments).with_output_types(KEYED)


def _call(_: bytes, make: Callable[..., Iterable[Any]], *arguments: Any) -> Iterable[Any]:
    return make(*arguments)


def pardo(fn: beam.DoFn, label: str | None = None, **shared: Any) -> Any:
    """A ParDo with a fixed label, or with attributes that are not copied.

    Args:
        fn: The DoFn.
        label: For `with_outputs`, which would otherwise put the DoFn's class into the label.
            Savepoints and updates find state by label, so a released one must never change.
        shared: Attributes of the DoFn that later transforms may still add to, such as the sinks
            of a release. Beam copies a DoFn when it makes the ParDo, so they are set after that.
    """
    step = beam.ParDo(fn)
    step.label = label or step.label
    vars(step.fn).update(shared)
    return step


def without_empty_bundles(pcoll: Any, label: str = "SkipEmpty") -> Any:
    if runners.of(pcoll).runs_empty_bundles:
        return pcoll | label >> runners.direct_hooks().SkipEmptyBundles()
    return pcoll


def keyed_outputs(results: Any, tags: Iterable[str], bounded: bool) -> None:
    """Beam infers neither the type nor the boundedness of tagged outputs."""
    for tag in tags:
        results[tag].element_type, results[tag].is_bounded = KEYED, bounded
