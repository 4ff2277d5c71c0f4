#!/usr/bin/env bash
# The tests that need no peer, in two environments that uv makes, and so without pip: the newest
# Python at hand with the newest dependencies, and Python 3.11 with the declared minimums.
# Run it as `make check-versions`, or with ONLY=newest or ONLY=oldest.
set -euo pipefail
source tests/checks/pythons.sh
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

check() { # Python, uv's resolution
  rm -rf "$work/env" "$work/source"
  mkdir "$work/source"
  git ls-files -co --exclude-standard -z | tar --null -T - -cf - | tar -xf - -C "$work/source"
  "$BIN/uv" venv --quiet --python "$1" "$work/env"
  (
    export VIRTUAL_ENV=$work/env SEMICRF_BUILD_CUDA=0 OMP_NUM_THREADS=1
    export MALLOC_TRIM_THRESHOLD_=2000000000 MALLOC_MMAP_THRESHOLD_=33554432
    export SEMICRF_TEST_DATA=${SEMICRF_TEST_DATA:-$PWD/../shared/data}
    cd "$work/source"
    "$BIN/uv" pip install --quiet --resolution "$2" -e . -r pyproject.toml \
      --extra model --extra train --extra augment --extra triton
    "$BIN/uv" pip freeze --quiet --exclude-editable >"$work/held"
    "$BIN/uv" pip install --quiet -c "$work/held" hypothesis pytest pytest-xdist setuptools uv
    "$work/env/bin/python" --version
    grep -iE '^(av|matplotlib|numpy|pydantic|scipy|soundfile|soxr|torch|triton)==' "$work/held" | xargs
    "$work/env/bin/pytest" -q -rfE -n 2 --dist loadgroup -m "not slow" ${TESTS:-}
  )
}

[ "${ONLY:-}" = oldest ] || check "$newest" highest
[ "${ONLY:-}" = newest ] || check "${oldest:?Python 3.11 was not found}" lowest-direct
