"""What each of Beam's runners can do. No other module looks at a runner's name."""

import dataclasses
import importlib
from typing import Any

from apache_beam.options.pipeline_options import DebugOptions, FlinkRunnerOptions, StandardOptions

from beam_dp.errors import BeamDpError

# PortableRunner does not say what is behind its job server. This experiment says that it is Flink.
FLINK_EXPERIMENT = "beam_dp_flink"


@dataclasses.dataclass(frozen=True)
class Runner:
    """The defaults are for a runner that we know nothing about."""

    name: str
    # Its workers are on this machine, or cannot see this machine's files at all.
    is_local: bool = False
    is_hosted: bool = False
    # It may start a job over after some of its output has been used.
    may_restart: bool = True
    # The option with which a stream takes over the runner's state of an earlier one.
    resume_option: str | None = None
    # A dry run and a template really do not run.
    can_only_build: bool = False
    # It passes batches of rows between steps, if a job has at least so many rows.
    batches_from: float = 0
    # A bounded job has watermarks too, so that a row with an early timestamp could be late.
    has_batch_watermarks: bool = True
    # It keeps every shuffle in memory.
    shuffles_in_memory: bool = False
    # In a batch job it joins a key's values into one record, which must fit a sort buffer.
    has_small_records: bool = False
    # It keeps a stream's position only if checkpoints are turned on.
    needs_checkpoints: bool = False
    # It has a Pub/Sub reader of its own whose watermark can be trusted.
    reads_pubsub: bool = False
    # It ignores a splittable DoFn's watermark, and so needs the source in `direct`.
    needs_direct_source: bool = False
    # It runs every later step for a bundle that is empty.
    runs_empty_bundles: bool = False
    # It picks one of several engines only when the graph is complete.
    picks_engine: bool = False
    # It may keep a job running after its sources have ended.
    may_be_flink: bool = False


_IN_PROCESS: dict[str, Any] = {"is_local": True, "may_restart": False}
_FLINK = Runner(
    "FlinkRunner",
    resume_option="savepoint_path",
    has_small_records=True,
    needs_checkpoints=True,
    may_be_flink=True,
)
_RUNNERS = {
    runner.name: runner
    for runner in (
        Runner("FnApiRunner", **_IN_PROCESS, has_batch_watermarks=False, shuffles_in_memory=True),
        Runner(
            "BundleBasedDirectRunner",
            **_IN_PROCESS,
            batches_from=float("inf"),
            runs_empty_bundles=True,
            needs_direct_source=True,
        ),
        # It may pick the engine above, so it gets single rows unless they are many.
        Runner(
            "SwitchingDirectRunner",
            **_IN_PROCESS,
            batches_from=1 << 18,
            needs_direct_source=True,
            picks_engine=True,
        ),
        Runner("PrismRunner", **_IN_PROCESS),
        _FLINK,
        Runner("PortableRunner", resume_option="savepoint_path", may_be_flink=True),
        Runner(
            "DataflowRunner",
            is_hosted=True,
            may_restart=False,
            resume_option="update",
            can_only_build=True,
            reads_pubsub=True,
        ),
    )
}


def describe(runner: Any, options: Any) -> Runner:
    """From one of Beam's runner objects and the pipeline's options. It asks no server."""
    names = [kind.__name__ for kind in type(runner).__mro__]
    found = next((_RUNNERS[name] for name in names if name in _RUNNERS), Runner(names[0]))
    if names[0] == "PortableRunner" and _names_flink(options):
        found = _FLINK
    elif names[0] != found.name == "PortableRunner":  # such as Spark
        found = Runner(names[0])
    if found.has_small_records and options.view_as(StandardOptions).streaming:
        return dataclasses.replace(found, has_small_records=False)
    return found


def _names_flink(options: Any) -> bool:
    has_master = options.view_as(FlinkRunnerOptions).flink_master != "[auto]"
    return has_master or bool(options.view_as(DebugOptions).lookup_experiment(FLINK_EXPERIMENT))


def of(pcoll: Any) -> Runner:
    return describe(pcoll.pipeline.runner, pcoll.pipeline.options)


def direct_hooks() -> Any:
    """The module `direct`."""
    try:
        return importlib.import_module("beam_dp.transforms.runtime.direct")
    except (ImportError, AttributeError):
        raise BeamDpError(
            "This version of Beam's DirectRunner cannot run beam-dp's streams. Use another "
            "runner, or upgrade beam-dp."
        ) from None


def options_of(pcoll: Any) -> dict[str, Any]:
    """Those that only a job server knows are among them."""
    return dict(pcoll.pipeline.options.get_all_options(retain_unknown_options=True))


def is_resumed(pcoll: Any) -> bool:
    """Whether the job takes over the runner's state of an earlier one."""
    options = options_of(pcoll)
    users = {each.resume_option: each.name for each in reversed(_RUNNERS.values())}
    given = next((name for name in users if name and options.get(name)), None)
    if given and (pcoll.is_bounded or given != of(pcoll).resume_option):
        raise BeamDpError(
            f"--{given} is for streams on {users[given]}. This job would ignore it, and "
            "publish everything again with new noise. Leave it out; --state continues a release "
            "on any runner."
        )
    return bool(given)
