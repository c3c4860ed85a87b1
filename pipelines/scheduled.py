"""Continues one release by a day. Call it every night from cron or Airflow; reruns are safe.

python pipelines/scheduled.py SPEC 'logs/{day}*.csv.gz' OUT STATE [--day 2024-01-31] --runner=...
"""

import argparse
import datetime as dt
import subprocess
import sys

ONE_DAY = dt.timedelta(days=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    for name in ("spec", "logs", "output", "state"):
        parser.add_argument(name)
    parser.add_argument("--day", type=dt.date.fromisoformat, default=dt.date.today() - ONE_DAY)
    arguments, others = parser.parse_known_args()

    # A run publishes all periods since the last one. After a missed night, run that day first.
    command = [sys.executable, "-m", "beam_dp", "run", arguments.spec]
    command += ["--input", arguments.logs.format(day=arguments.day), "--output", arguments.output]
    command += ["--state", arguments.state, "--until", str(arguments.day + ONE_DAY)]
    return subprocess.run([*command, *others]).returncode


if __name__ == "__main__":
    sys.exit(main())
