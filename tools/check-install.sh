#!/usr/bin/env bash
# Installs the committed code from a wheel and from a git URL, each in a fresh environment with no
# extras, and runs the demo outside the checkout.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone -q "$checkout" source
"$python" -m build --wheel --outdir dist source > build.log 2>&1 || { cat build.log; exit 1; }
"$python" -m zipfile -l dist/*.whl > contents
for file in beam_dp/py.typed beam_dp/schemas/{spec,event,model,release,row}.json LICENSE; do
  grep -q "$file" contents || { echo "The wheel lacks $file."; exit 1; }
done

try() {
  "$python" -m venv "$1"
  "$1/bin/pip" install -q "$2"
  "$1/bin/beam-dp" demo --days 2 --output "$1/demo" > "$1/log" 2>&1 || { cat "$1/log"; return 1; }
  test -f "$1/demo/release/_release.json"
  grep -q "the 'plots' extra" "$1/log"
  echo "Installed from $1: the demo ran."
}
try wheel dist/*.whl &
wheel=$!
try git "git+file://$checkout"
wait "$wheel"
