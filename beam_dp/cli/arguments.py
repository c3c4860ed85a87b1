"""The commands and their flags."""

import argparse
from importlib import metadata
from typing import Any

from beam_dp.spec.types import MECHANISMS

_SHARED: dict[str, dict[str, Any]] = {
    "spec": {"metavar": "SPEC", "help": "the YAML file that says what to publish"},
    "--input": {
        "nargs": "+",
        "action": "extend",
        "required": True,
        "metavar": "GLOB",
        "help": "log files, folders or globs",
    },
    "--mechanism": {
        "metavar": "M",
        "help": f"one of: {', '.join(MECHANISMS)}",
    },
    "--model": {"metavar": "FILE", "help": "a model from `fit`; makes wiener the default"},
    "--json": {"action": "store_true", "help": "print JSON"},
    "--insecure-seed": {
        "type": int,
        "metavar": "N",
        "help": "for tests: repeatable noise, no privacy",
    },
    "--verbose": {"action": "store_true", "help": "show library logs and tracebacks"},
}
_HISTORY = _SHARED["--input"] | {"help": "logs that you declare public"}
del _HISTORY["required"]


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="beam-dp",
        description="Publish statistics from sensor events with differential privacy.",
        epilog="New here? Try `beam-dp demo`. With a log of your own: init, check, plan, run.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=metadata.version("beam-dp"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, shared: str = "", epilog: str | None = None) -> Any:
        own = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        for flag in [*shared.split(), "--verbose"]:
            own.add_argument(flag, **_SHARED[flag])
        return own

    demo = command("demo", "simulate an office building, publish its statistics and write a report")
    demo.add_argument("--output", default="demo-output", metavar="DIR", help="default: demo-output")
    demo.add_argument(
        "--days", type=int, default=14, metavar="N", help="days to publish; default: 14"
    )

    init = command("init", "draft a spec from a sample of a log, on standard output")
    init.add_argument("sample", metavar="SAMPLE", help="a log file")

    check = command("check", "show what a log holds, and publish nothing", "spec --input --json")
    check.add_argument(
        "--save-outages", metavar="FILE", help="write the silences that look like outages, as CSV"
    )

    plan = command(
        "plan",
        "show the guarantee and the expected error; reads no events",
        "spec --mechanism --model --json",
    )
    plan.add_argument(
        "--target-rmse", metavar="[OUTPUT=]X", help="find the epsilon that gives this error"
    )
    plan.add_argument(
        "--visits", type=int, default=22, metavar="N", help="of a frequent visitor; default: 22"
    )
    plan.add_argument(
        "--every", default="1d", metavar="TIME", help="between those visits; default: 1d"
    )

    run = command(
        "run",
        "publish a release; this spends privacy",
        "spec --input --mechanism --model --insecure-seed",
        "--input also takes pubsub://projects/P/subscriptions/S or kafka://HOST:PORT/TOPIC. "
        "Other options, such as --runner, go to Beam.",
    )
    run.add_argument(
        "--output", nargs="+", action="extend", required=True, metavar="DIR",
        help="a new folder, a pubsub:// or kafka:// topic, or one of each",
    )  # fmt: skip
    run.add_argument(
        "--state", metavar="DIR", help="a private folder through which jobs continue one release"
    )
    run.add_argument(
        "--until", metavar="TIME", help="with --state: publish the periods that end by then"
    )
    run.add_argument(
        "--allow-empty", action="store_true", help="with --state: publish even with no rows"
    )
    run.add_argument(
        "--secret", metavar="REF", help="a file or Beam secret reference to derive the key from"
    )
    run.add_argument(
        "--save-signal", metavar="DIR", help="keep the private signal, for `apply` and `fit`"
    )
    run.add_argument(
        "--dead-letters", metavar="DIR", help="a folder or topic for a stream's bad messages"
    )
    run.add_argument(
        "--periods-per-file", type=int, default=1, metavar="N", help="of a stream; default: 1"
    )

    run.add_argument(
        "--kafka-config", metavar="FILE", help="client properties, such as for TLS and SASL"
    )

    fit = command("fit", "learn a model from public history or from a released signal", "spec")
    source = fit.add_mutually_exclusive_group(required=True)
    source.add_argument("--public-history", **_HISTORY)
    source.add_argument(
        "--signal", metavar="DIR", help="a saved signal, or the state of a scheduled job"
    )
    fit.add_argument("--output", required=True, metavar="FILE", help="the model's JSON file")

    tune = command("tune", "find the allowance or bounds with the least error", "spec --json")
    tune.add_argument("--public-history", required=True, **_HISTORY)

    apply = command(
        "apply",
        "compute other outputs from a saved signal, at no privacy cost",
        "spec --mechanism --model",
    )
    apply.add_argument(
        "--signal", required=True, metavar="DIR", help="a saved signal, or a scheduled job's state"
    )
    apply.add_argument("--output", required=True, metavar="DIR", help="a new folder")

    evaluate = command(
        "evaluate",
        "compare the mechanisms on a sample log; not private",
        "spec --input --model --json --insecure-seed",
    )
    evaluate.add_argument("--report", metavar="FILE.html", help="also write a page with pictures")

    report = command("report", "draw a release as one page that is safe to publish")
    report.add_argument("release", metavar="RELEASE", help="the folder of a release")
    report.add_argument("--output", required=True, metavar="FILE.html", help="the page")

    audit = command(
        "audit",
        "attack the noise, and the reading of your log, to check the guarantee",
        "spec --mechanism --model --json --insecure-seed",
    )
    audit.add_argument(
        "--input",
        **_HISTORY | {"help": "also take people out of this log; shows raw data, spends nothing"},
    )
    audit.add_argument(
        "--trials", type=int, default=4000, metavar="N", help="per input; default: 4000"
    )

    status = command("status", "show how far a release has come, and the ledger", "--json")
    status.add_argument(
        "path", nargs="?", metavar="PATH", help="a state folder, a release, a ledger or a spec"
    )
    status.add_argument("--state", metavar="DIR", help="a state folder, as for `run`")
    return parser
