#!/usr/bin/env bash
# Runs the job server with an embedded Flink cluster. Start it under ../isolated.sh, and
# submit to it with:
#   --runner=PortableRunner --job_endpoint=localhost:PORT --environment_type=LOOPBACK
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
exec java -jar "$here/../../.tools/flink/job-server.jar" \
  --job-host=localhost --job-port="$1" --artifact-port=0 --expansion-port=0 "${@:2}"
