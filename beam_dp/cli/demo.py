"""`beam-dp demo`: a simulated office building, through the same commands that a user would type."""

import argparse
import datetime as dt
import importlib
import shlex
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import yaml

from beam_dp import files
from beam_dp.cli import common
from beam_dp.cli.arguments import build_parser
from beam_dp.errors import BeamDpError
from beam_dp.evaluation import building, figures

_START = dt.date(2024, 3, 4)
_MARK = ".beam-dp-demo"


def _write_log(path: Path, start: dt.date, days: int) -> int:
    rows, writer = 0, None
    for table in building.simulate(start, days, people=True):
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
        rows += len(table)
    assert writer
    writer.close()
    return rows


def _command(*words: object) -> None:
    argv = list(map(str, words))
    print(f"\n$ beam-dp {shlex.join(argv)}", flush=True)
    arguments = build_parser().parse_args(argv, argparse.Namespace(beam_options=[]))
    importlib.import_module(f"beam_dp.cli.{arguments.command}").main(arguments)


def main(arguments: argparse.Namespace) -> None:
    folder = Path(arguments.output)
    if not 1 <= arguments.days <= 3660:
        raise BeamDpError(f"--days {arguments.days} is out of range. Use 1 to 3660.")
    files.require_writable_folder(folder)
    if folder.exists() and any(folder.iterdir()) and not (folder / _MARK).exists():
        raise BeamDpError(f"{folder} holds other files. Choose a new folder with --output.")
    # The people are simulated, so a second release of them harms nobody.
    shutil.rmtree(folder / "release", ignore_errors=True)
    files.write_atomically(folder / _MARK, b"")
    spec, log, release = folder / "building.yaml", folder / "events.parquet", folder / "release"
    page, report = folder / "release.html", folder / "report.html"
    described = building.person_day_spec(_START, arguments.days)
    spec.write_text(yaml.safe_dump(described, sort_keys=False, default_flow_style=None, width=200))
    events = _write_log(log, _START, arguments.days)
    print(
        f"Simulated {events:,} events of {building.PEOPLE:,} people, from {building.SENSORS} "
        f"detectors in {building.ZONES} zones over {arguments.days} days."
    )
    _command("run", spec, "--input", log, "--output", release)
    _command("report", release, "--output", page)
    try:
        figures.require_matplotlib()
        picture = ["--report", report]
    except BeamDpError as error:
        common.LOG.info("%s", error)
        picture = []
    _command("evaluate", spec, "--input", log, *picture)
    print(f"\nThe private release is in {release}: read it with pandas.read_parquet.")
    print(f"Open {page} in a browser to see it as the public would.")
    if picture:
        print(f"Open {report} to see it beside the true values.")
