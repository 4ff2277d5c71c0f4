#!/usr/bin/env bash
# The tests of file formats on the newest Python at hand, with the newest release of each library
# that reads them. They need no torch, so this takes seconds. Run it as `make check-newest`.
set -euo pipefail
source tests/checks/pythons.sh
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$newest" -m venv --without-pip "$work/env"
"$BIN/pip" --python "$work/env/bin/python" install --quiet --no-compile \
  av mido numpy pretty_midi pydantic pytest pytest-xdist soundfile soxr
ln -s "$PWD/model" "$work/semicrf_model"
"$work/env/bin/python" -c 'import av, sys; print("Python", sys.version.split()[0], "PyAV", av.__version__)'
PYTHONPATH=$work "$work/env/bin/python" -m pytest -q -n 2 --noconftest -p no:cacheprovider \
  -o filterwarnings= $FORMAT_TESTS
