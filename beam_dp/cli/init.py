"""`beam-dp init`."""

import argparse

from beam_dp.cli import common
from beam_dp.logs import reading
from beam_dp.logs.draft import draft_spec


def main(arguments: argparse.Namespace) -> None:
    storage = common.storage_for(arguments.sample)
    print(draft_spec(next(iter(reading.find_files([arguments.sample], storage))), storage), end="")
    common.LOG.info(
        "Go through the lines marked CHECK. The zones and the time range are published, so they "
        "must be public knowledge, not findings from private data. Then run `beam-dp check`."
    )
