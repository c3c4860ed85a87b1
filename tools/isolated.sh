#!/usr/bin/env bash
# Runs a command in a network namespace that has only a loopback interface. Beam's job server and
# its LOOPBACK workers listen on every interface that they can see, and have no setting for that.
set -euo pipefail
as_root=()
[ "$(id -u)" = 0 ] || as_root=(--user --map-root-user)
exec unshare "${as_root[@]}" --net sh -c 'ip link set lo up && exec "$@"' isolated "$@"
