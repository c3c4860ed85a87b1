"""Marks on PCollections, by which a transform learns and checks what came before it."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from apache_beam.transforms.trigger import AccumulationMode, AfterWatermark, DefaultTrigger
from apache_beam.transforms.window import GlobalWindows, Sessions, SlidingWindows, WindowFn
from apache_beam.utils.timestamp import Timestamp

from beam_dp.errors import BeamDpError
from beam_dp.jobs.durable import DurableRelease
from beam_dp.plan.design import Plan
from beam_dp.spec.types import Spec
from beam_dp.transforms.runtime.storage import STORAGE

if TYPE_CHECKING:
    from beam_dp.transforms.sources.polling import LiveSource

T = TypeVar("T")
_ATTRIBUTE = "beam_dp_mark"
_PROBES = [1_700_000_000 + 7_919 * step for step in range(200)]  # seconds, over some weeks


@dataclasses.dataclass(frozen=True, eq=False)
class Read:
    """Events from `ReadEvents`."""

    spec: Spec
    files: dict[str, int] = dataclasses.field(default_factory=dict)  # with their sizes
    last_times: Any = None  # a PCollection of each file with the time of its last event
    opens: int | None = None  # for a broker: until when the periods that are over stay open
    source: "LiveSource | None" = None  # if our own readers read the broker


@dataclasses.dataclass(frozen=True, eq=False)
class Counted:
    """Counts from `CountEvents`."""

    plan: Plan
    events: Any  # the PCollection that it was applied to


@dataclasses.dataclass(frozen=True, eq=False)
class DeadLetterFolder:
    """Events whose bad messages go to a folder, which is raw private data."""

    path: str


@dataclasses.dataclass(frozen=True, eq=False)
class Noised:
    """The signal from `Privatize`, or the rows from `PostFilter` or `PrivateFilter`."""

    plan: Plan
    private: bool
    release_ids: Any = None  # a PCollection that gets the release's id when a run begins it
    has_repeatable_key: bool = True
    durable: DurableRelease | None = None


def mark(pcoll: Any, note: Read | Counted | Noised | DeadLetterFolder) -> Any:
    vars(pcoll).setdefault(_ATTRIBUTE, {})[type(note)] = note
    return pcoll


def on(pcoll: Any, kind: type[T]) -> T | None:
    """The mark of this kind on `pcoll` itself."""
    note: T | None = vars(pcoll).get(_ATTRIBUTE, {}).get(kind)
    return note


def _inputs(pcoll: Any) -> list[Any]:
    """Side inputs are not among them, and nor is the beginning of the pipeline."""
    inputs = pcoll.producer.inputs if pcoll.producer else ()
    return [each for each in inputs if getattr(each, "producer", None)]


def _ancestry(pcoll: Any, kind: type) -> Iterator[Any]:
    """`pcoll` and all that it comes from, once each, back to the marks of one kind."""
    pending, seen = [pcoll], {id(pcoll)}
    while pending:
        yield (current := pending.pop())
        fresh = [] if on(current, kind) else [p for p in _inputs(current) if id(p) not in seen]
        seen.update(map(id, fresh))
        pending += fresh


def find_all(pcoll: Any, kind: type[T]) -> list[T]:
    """The nearest marks of this kind, on `pcoll` or on what it comes from."""
    return [note for each in _ancestry(pcoll, kind) if (note := on(each, kind))]


def find(pcoll: Any, kind: type[T]) -> T | None:
    return next(iter(find_all(pcoll, kind)), None)


def backlog(pcoll: Any) -> int:
    """How many periods were over when the stream began. They are handled in bulk."""
    read = find(pcoll, Read)
    return read.spec.time.closed(read.opens) if read and read.opens else 0


def comes_only_from(pcoll: Any, kind: type) -> bool:
    """Whether every way by which elements reach `pcoll` sets out from a mark of this kind."""
    return all(on(each, kind) or _inputs(each) for each in _ancestry(pcoll, kind))


def forks_since(pcoll: Any, kind: type) -> bool:
    """Whether some elements can reach `pcoll` by two ways, since the marks of this kind."""
    ancestry = list(_ancestry(pcoll, kind))
    return sum(len(_inputs(each)) for each in ancestry if not on(each, kind)) >= len(ancestry)


def require_each_file_once(pcoll: Any, spec: Spec, step: str) -> None:
    """With ids, or in a sequence, the copies of a row are harmless."""
    reads = find_all(pcoll, Read)
    if len(reads) < 2 or spec.input.person or spec.input.id or spec.input.is_sequence:
        return
    seen = set()
    for path in (path for read in reads for path in read.files):
        if (identity := STORAGE.identity(path)) in seen:
            raise BeamDpError(
                f"{path} reaches {step} twice, so each person in it would count twice. Name all "
                "files in one ReadEvents, which reads each once."
            )
        seen.add(identity)


def require_single_copies(pcoll: Any, step: str, since: type = Noised) -> None:
    """Refuses elements that windowing has multiplied, at any point since the marks of one kind.

    Each copy would be counted, and one person would weigh several times what the noise covers.
    """
    for each in _ancestry(pcoll, since):
        windowing = each.windowing
        if _overlaps(windowing.windowfn):
            raise BeamDpError(
                f"The input of {step} has been through {type(windowing.windowfn).__name__}, which "
                "puts an event into several windows, so it would count several times. Apply "
                f"{step} before that WindowInto. For a sliding window, use the filter moving_sum."
            )
        is_grouped = each.producer and type(each.producer.transform).__name__ == "GroupByKey"
        if is_grouped and _repeats_panes(windowing, each.is_bounded):
            raise BeamDpError(
                f"The input of {step} has been grouped in accumulating panes, which repeat their "
                "events, so each would count several times. Use AccumulationMode.DISCARDING."
            )


def _repeats_panes(windowing: Any, bounded: bool) -> bool:
    fires_once = windowing.triggerfn in (DefaultTrigger(), AfterWatermark())
    if fires_once and (bounded or not windowing.allowed_lateness.micros):
        return False
    return bool(windowing.accumulation_mode == AccumulationMode.ACCUMULATING)


def _overlaps(windows: WindowFn) -> bool:
    if isinstance(windows, SlidingWindows):
        return bool(windows.size > windows.period)
    if isinstance(windows, GlobalWindows | Sessions):
        return False
    try:
        contexts = (WindowFn.AssignContext(Timestamp(seconds)) for seconds in _PROBES)
        return any(len(list(windows.assign(context))) > 1 for context in contexts)
    except Exception:  # it needs an element or a window to look at, as Reshuffle's does
        return False


def noised(pcoll: Any, plan: Plan, step: str) -> Noised:
    """The one release that `pcoll` comes from. Nothing that skipped the noise gets past this."""
    found = find_all(pcoll, Noised)
    if len(found) == 1 and found[0].plan.spec == plan.spec:
        theirs = found[0].plan.prefilter
        if theirs is plan.prefilter or theirs.to_dict() == plan.prefilter.to_dict():
            return found[0]
    raise BeamDpError(f"{step} must come after PrivateFilter or Privatize, with the same plan.")
