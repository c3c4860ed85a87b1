"""`beam-dp report`."""

import argparse
from pathlib import Path

from beam_dp import files
from beam_dp.cli import common
from beam_dp.errors import BeamDpError
from beam_dp.evaluation import page
from beam_dp.storage.local import is_inside, is_remote
from beam_dp.store.release import ReleaseFolder


def main(arguments: argparse.Namespace) -> None:
    storage, output = common.storage_for(arguments.release, arguments.output), arguments.output
    if is_inside(output, arguments.release) and not Path(output).name.startswith("_"):
        raise BeamDpError(
            "--output is inside the release, where pandas would take it for data. Put it beside "
            "the release, or begin its name with an underscore."
        )
    data = page.render(ReleaseFolder(arguments.release, storage)).encode()
    if is_remote(output):
        storage.write(output, data)
    else:
        files.write_atomically(Path(output), data)
    common.print_text(
        f"Wrote {output}. It holds nothing but the release, so it is as public as that."
    )
