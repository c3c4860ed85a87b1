"""Builds and runs the pipelines of the command line."""

import difflib
import pickle
import re
import secrets
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import MetricsFilter
from apache_beam.options import pipeline_options
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beam_dp.errors import BeamDpError, import_extra
from beam_dp.jobs.gather import Gathered, Gatherer
from beam_dp.plan.design import Plan
from beam_dp.privacy.counting import EventBatch
from beam_dp.spec.types import Spec
from beam_dp.storage.local import join
from beam_dp.store import ledger
from beam_dp.store.release import COMMIT_REFUSED
from beam_dp.transforms import context, pubsub
from beam_dp.transforms.launch.packaging import build_wheel
from beam_dp.transforms.private_filter import PrivateFilter
from beam_dp.transforms.privatize import origin_of
from beam_dp.transforms.sinks.write import WriteRelease
from beam_dp.transforms.sources.read import ReadEvents
from beam_dp.transforms.storage import STORAGE

_LOCAL = ("DirectRunner", "FnApiRunner", "PrismRunner")
_OWN_PACKAGING = ("setup_file", "extra_packages", "sdk_container_image", "environment_config")
# Flink holds the watermark while a bundle is open, and our elements are whole batches anyway.
_FLINK_STREAMS = {"--max_bundle_size": 1, "--checkpointing_interval": 5000}
_OUR_ERROR = re.compile(r"BeamDpError: (.+?)(?: \[while running|\\n|$)", re.MULTILINE)


class Launcher:
    """Pipelines with the user's Beam options, and defaults that suit beam-dp."""

    def __init__(self, flags: Sequence[str], streaming: bool, own: Sequence[str]) -> None:
        """`own` are the command's own flags."""
        runner = pipeline_options.StandardOptions(list(flags)).runner or ""
        on_flink = streaming and runner.lower().startswith(("flink", "portable"))
        given = {flag.partition("=")[0] for flag in flags}
        defaults = [f"{k}={v}" for k, v in _FLINK_STREAMS.items() if on_flink and k not in given]
        self._options = options = pipeline_options.PipelineOptions([*flags, *defaults])
        FileSystems.set_options(options)  # paths are checked before there is a pipeline
        standard = options.view_as(pipeline_options.StandardOptions)
        standard.streaming = standard.streaming or streaming
        self._runner: Any = standard.runner or "DirectRunner"
        if self._runner.lower() in ("direct", "directrunner"):
            # Beam's default first tries to download Prism. These are what it falls back to.
            self._runner = "BundleBasedDirectRunner" if streaming else FnApiRunner()
        elif "dataflow" in self._runner.lower():
            import_extra("google.cloud.storage", "gcp", "Dataflow")
        known, unknown = options.get_all_options(), _unknown_flags(flags)
        name = self._runner if isinstance(self._runner, str) else type(self._runner).__name__
        in_process = name.lower().endswith(tuple(n.lower() for n in _LOCAL))
        if not in_process and "dataflow" not in name.lower():
            # A job server has options that Python does not know. Stop only at near misses of ours.
            unknown = [
                u for u in unknown if difflib.get_close_matches(u.partition("=")[0], own, 1, 0.8)
            ]
        if unknown:
            raise BeamDpError(
                f"Unknown argument {unknown[0].partition('=')[0]}. See `beam-dp run --help`."
            )
        self._on_this_machine = in_process or known.get("environment_type") == "LOOPBACK"
        self._needs_wheel = not self._on_this_machine and not any(map(known.get, _OWN_PACKAGING))
        self.dry_run = bool(known.get("dry_run"))
        if self.dry_run and "dataflow" not in name.lower():
            raise BeamDpError(
                "--dry_run works on Dataflow only: this runner would ignore it and publish. "
                "Use `beam-dp check` and `beam-dp plan`, which publish nothing."
            )

    def _run(self, build: Callable[[Any], None]) -> Counter[str]:
        """Runs to the end, and returns the job's counters."""
        with tempfile.TemporaryDirectory() as scratch:
            if self._needs_wheel:
                wheel = str(build_wheel(Path(scratch)))
                self._options.view_as(pipeline_options.SetupOptions).extra_packages = [wheel]
            try:
                pipeline = beam.Pipeline(self._runner, self._options)
            except ValueError as error:
                raise BeamDpError(
                    f"Beam refuses the options: {' '.join(str(error).split())}"
                ) from None
            build(pipeline)
            heard: Counter[str] = Counter()
            try:
                with context.listening(heard.update):
                    result = pipeline.run()
                    if self.dry_run:
                        return Counter()
                    result.wait_until_finish()
            except Exception as error:
                # An error from a worker comes back as text inside the runner's own.
                text = f"{type(error).__name__}: {error}"
                if found := _OUR_ERROR.search(text):
                    raise BeamDpError(found[1]) from None
                raise
        if self._runner == "BundleBasedDirectRunner":
            return heard
        notes: Counter[str] = Counter()
        for counter in result.metrics().query(MetricsFilter().with_namespace(context.NAMESPACE))[
            "counters"
        ]:
            notes[counter.key.metric.name] += counter.result
        return notes

    def release(
        self,
        plan: Plan,
        inputs: Sequence[str],
        outputs: Sequence[str],
        dead_letters: str | None = None,
        periods_per_file: int = 1,
        **privatize: Any,
    ) -> Counter[str]:
        """Runs a one-off job or a stream."""
        charged, built = [], False

        def build(pipeline: Any) -> None:
            nonlocal built
            rows = (
                pipeline
                | ReadEvents(inputs, plan.spec, dead_letters=dead_letters)
                | PrivateFilter(plan, **privatize)
            )
            charged.append(origin_of(rows, plan, "The job").release_id)
            for number, output in enumerate(outputs):
                rows | f"Write{number}" >> WriteRelease(
                    output, plan, periods_per_file=periods_per_file
                )
            built = True

        try:
            notes = self._run(build)
        except BeamDpError as error:
            # A bounded job draws no noise until all of its input has been read.
            before_noise = not pubsub.is_pubsub(inputs[0]) and COMMIT_REFUSED not in str(error)
            if charged and (before_noise or not built):
                ledger.refund(charged[0], plan.spec)
            raise
        if self.dry_run:
            ledger.refund(charged[0], plan.spec)
        return notes

    def gather(
        self, spec: Spec, inputs: Sequence[str], first: int, stop: int, private_folder: Path
    ) -> Gathered:
        """Reads and counts on the runner, and brings the counts to this process."""
        remote = self._options.view_as(pipeline_options.GoogleCloudOptions).temp_location
        if self.dry_run or not (self._on_this_machine or remote):
            raise BeamDpError(
                "A scheduled run on remote workers hands its counts back through --temp_location. "
                "Name a private folder that both sides can reach, and leave out --dry_run."
            )
        folder = (
            str(private_folder.absolute() / "counts")
            if self._on_this_machine
            else join(remote, secrets.token_hex(8))
        )
        path = join(folder, "counts.bin")

        def build(pipeline: Any) -> None:
            (
                pipeline
                | ReadEvents(inputs, spec)
                | beam.ParDo(_GatherFn(spec, first, stop))
                | beam.combiners.ToList()
                | beam.Map(_hand_back, spec, path)
            )

        try:
            notes = self._run(build)
            gathered: Gathered = pickle.loads(STORAGE.read(path))
        finally:
            STORAGE.remove_folder(folder)
        gathered.notes.update(notes)
        return gathered


def _unknown_flags(flags: Sequence[str]) -> list[str]:
    """Beam would ignore these, so a mistyped --model or --state would change the job unseen."""
    parser = pipeline_options._BeamArgumentParser(allow_abbrev=False, conflict_handler="resolve")
    for view in pipeline_options.PipelineOptions.__subclasses__():
        view._add_argparse_args(parser)
    return list(parser.parse_known_args(flags)[1])


class _GatherFn(beam.DoFn):
    def __init__(self, spec: Spec, first: int, stop: int) -> None:
        self._arguments = (spec, first, stop)

    def start_bundle(self) -> None:
        self._gatherer = Gatherer(*self._arguments)

    def process(self, batch: EventBatch) -> Iterator[Gathered]:
        self._gatherer.add(batch)
        return iter(())

    def finish_bundle(self) -> Iterator[Any]:
        yield context.at(self._gatherer.result(), MIN_TIMESTAMP)


def _hand_back(parts: Iterable[Gathered], spec: Spec, path: str) -> None:
    gatherer = Gatherer(spec)
    for part in parts:
        gatherer.add_gathered(part)
    STORAGE.write(path, pickle.dumps(gatherer.result()))
