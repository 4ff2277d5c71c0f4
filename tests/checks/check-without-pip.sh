#!/usr/bin/env bash
# A new user's way in: the newest Python, an environment without pip, the git URL, no cached weights
# and an MP3. Run it as `make check-without-pip`; it installs what is committed.
set -euo pipefail
source tests/checks/pythons.sh
repository=$PWD
data=$(realpath "${SEMICRF_TEST_DATA:-../shared/data}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"$BIN/uv" venv --quiet --python "$newest" env
SEMICRF_BUILD_CUDA=0 "$BIN/uv" pip install --quiet --python env "semicrf-kernels[model] @ git+file://$repository"
if env/bin/python -m pip --version 2>/dev/null; then exit 1; fi
# The reference would warn.
PYTHONWARNINGS=error::RuntimeWarning SEMICRF_CACHE=cache \
  env/bin/semicrf transcribe "$data/recordings/bach.mp3" bach.csv
cd "$repository"
"$BIN/python" - "$work/bach.csv" "$data/expected/bach.csv" <<'PYTHON'
import sys
from tests.model.agreement import agreement
from semicrf_model import Performance
share = agreement(*(Performance.read(path).events for path in sys.argv[1:]))
print(f"{share:.2%} of the expected events")
assert share == 1
PYTHON
