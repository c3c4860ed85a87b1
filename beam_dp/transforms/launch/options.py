"""The user's Beam options, checked, with defaults that suit beam-dp."""

import dataclasses
import difflib
import functools
import logging
import secrets
from collections.abc import Sequence
from typing import Any

from apache_beam.options import pipeline_options
from apache_beam.runners import create_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_dp.errors import BeamDpError, import_extra
from beam_dp.transforms.launch import flink
from beam_dp.transforms.runtime import runners
from beam_dp.transforms.runtime.storage import use_options

_OWN_PACKAGING = ("setup_file", "extra_packages", "sdk_container_image", "environment_config")
# Flink holds the watermark while a bundle is open, and our elements are whole batches anyway.
_FLINK_STREAMS = {"--max_bundle_size": 1, "--checkpointing_interval": 5000}
# Else each fork of the graph that joins again takes 16 MB of network memory for each branch and
# slot. Flink does that against deadlocks at joins and side inputs, and our graphs have neither.
_FLINK_BATCHES = {"--execution_mode_for_batch": "PIPELINED_FORCED"}


@dataclasses.dataclass(frozen=True)
class ChosenRunner:
    runner: Any  # Beam's object
    options: Any

    @functools.cached_property
    def traits(self) -> runners.Runner:
        return runners.describe(self.runner, self.options)

    @functools.cached_property
    def _values(self) -> dict[str, Any]:
        return dict(self.options.get_all_options())  # Beam parses all flags again for each call

    def option(self, name: str) -> Any:
        return self._values.get(name)

    @property
    def on_this_machine(self) -> bool:
        """Whether the workers are."""
        return self.traits.is_local or self.option("environment_type") == "LOOPBACK"

    @property
    def needs_wheel(self) -> bool:
        return not self.on_this_machine and not any(map(self.option, _OWN_PACKAGING))

    @property
    def shuffles_in_this_process(self) -> bool:
        in_one_process = self.option("direct_running_mode") != "multi_processing"
        return self.traits.shuffles_in_memory and in_one_process

    @property
    def only_builds(self) -> bool:
        """Whether the graph is made and not run."""
        return bool(self.option("dry_run") or self.option("template_location"))


def choose_runner(
    flags: Sequence[str], own: Sequence[str], *, streaming: bool, has_state: bool
) -> ChosenRunner:
    """`own` are the command's own flags."""
    given = pipeline_options.PipelineOptions(list(flags))
    runner = _create(given.view_as(pipeline_options.StandardOptions).runner, streaming)
    traits = runners.describe(runner, given)
    _refuse_unknown(flags, own, traits)
    if traits.is_hosted:
        import_extra("google.cloud.storage", "gcp", "Dataflow")
    if traits.may_be_flink:
        flags = _for_flink(flags, given, traits, streaming, has_state)
    options = pipeline_options.PipelineOptions(list(flags))
    use_options(options)
    standard = options.view_as(pipeline_options.StandardOptions)
    standard.streaming = standard.streaming or streaming
    chosen = ChosenRunner(runner, options)
    if chosen.only_builds and not traits.can_only_build:
        flag = "--dry_run" if chosen.option("dry_run") else "--template_location"
        raise BeamDpError(
            f"{flag} works on Dataflow only: this runner would ignore it and publish. "
            "Use `beam-dp check` and `beam-dp plan`, which publish nothing."
        )
    return chosen


def _create(name: str | None, streaming: bool) -> Any:
    if name is None or name.lower() in ("direct", "directrunner"):
        # Beam's default first tries to download Prism. These are what it falls back to.
        return create_runner("BundleBasedDirectRunner") if streaming else FnApiRunner()
    try:
        return create_runner(name)
    except (ValueError, ImportError, AttributeError) as error:
        raise BeamDpError(f"Beam refuses the options: {' '.join(str(error).split())}") from None


def _for_flink(
    flags: Sequence[str], given: Any, traits: runners.Runner, streaming: bool, has_state: bool
) -> list[str]:
    wanted: dict[str, object] = dict(_FLINK_STREAMS if streaming else _FLINK_BATCHES)
    if streaming:
        wanted["--job_name"] = f"beam-dp-{secrets.token_hex(4)}"
    names = {flag.partition("=")[0] for flag in flags}
    found = [*flags, *(f"{name}={value}" for name, value in wanted.items() if name not in names)]
    endpoint = given.view_as(pipeline_options.PortableOptions).job_endpoint
    must_ask = not (streaming or traits.has_small_records) and endpoint not in (None, "embed")
    if must_ask and flink.is_behind(endpoint):
        found.append(f"--experiments={runners.FLINK_EXPERIMENT}")
    return _without_savepoint(found) if streaming and has_state else found


def _without_savepoint(flags: list[str]) -> list[str]:
    """A state folder has all that a savepoint has, and suits any version's graph."""
    for place, flag in enumerate(flags):
        name, equals, _ = flag.partition("=")
        if name == "--savepoint_path":
            logging.getLogger("beam_dp").info("Going on from --state. The savepoint is not needed.")
            return _without_savepoint(flags[:place] + flags[place + (1 if equals else 2) :])
    return flags


def _refuse_unknown(flags: Sequence[str], own: Sequence[str], traits: runners.Runner) -> None:
    """Beam would ignore them, so a mistyped --model or --state would change the job unseen."""
    parsers: list[Any] = []  # Beam shows its parser to a function that may add flags to it
    pipeline_options.PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    unknown = [flag.partition("=")[0] for flag in parsers[0].parse_known_args(flags)[1]]
    if not (traits.is_local or traits.is_hosted):
        # A job server has options that Python does not know. Stop only at near misses of ours.
        unknown = [name for name in unknown if difflib.get_close_matches(name, own, 1, 0.8)]
    if unknown:
        raise BeamDpError(f"Unknown argument {unknown[0]}. See `beam-dp run --help`.")
