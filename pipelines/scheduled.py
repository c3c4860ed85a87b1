"""Brings one release up to a day. Call it every night from cron or Airflow; reruns are safe.

python pipelines/scheduled.py SPEC 'logs/{day}*.csv.gz' OUT STATE [--day 2024-01-31] --runner=...

Each day is published from its own logs, in order, so a missed night is made up and not taken for
an empty one. Make the first call for the spec's first day.
"""

import argparse
import datetime as dt
import json
import subprocess
import sys
from pathlib import Path

BEAM_DP = [sys.executable, "-m", "beam_dp"]
ONE_DAY = dt.timedelta(days=1)


def first_open_day(state: str) -> dt.date:
    status = json.loads(subprocess.check_output([*BEAM_DP, "status", "--state", state, "--json"]))
    return dt.date.fromisoformat(status["release"]["published_until"][:10])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    for name in ("spec", "logs", "output", "state"):
        parser.add_argument(name)
    parser.add_argument("--day", type=dt.date.fromisoformat, default=dt.date.today() - ONE_DAY)
    flags, others = parser.parse_known_args()

    begun = Path(flags.state, "state.bin").exists()
    day = min(first_open_day(flags.state), flags.day) if begun else flags.day
    while day <= flags.day:
        command = [*BEAM_DP, "run", flags.spec, "--input", flags.logs.format(day=day)]
        day += ONE_DAY
        command += ["--output", flags.output, "--state", flags.state, "--until", str(day)]
        if status := subprocess.run([*command, *others]).returncode:
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
