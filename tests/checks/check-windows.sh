#!/usr/bin/env bash
# The Windows wheel under wine, which is not Windows. Run it as `make check-windows`.
set -euo pipefail
source tests/checks/foreign.sh
home=$PWD/build/windows
need_packages wine wine wine64
need_python "$home/python" win-64
need_libraries "$home/python/Lib/site-packages" "$TORCH" --platform win_amd64
need_wheel windows-x86_64 '*-win_amd64.whl'

export WINEPREFIX=$home/prefix WINEDEBUG=-all
export WINEDLLOVERRIDES="mscoree,mshtml=;winemenubuilder.exe,winedbg.exe=d;ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b"
export WINEPATH="Z:$home/python;Z:$home/python/Library/bin"
export KMP_AFFINITY=disabled # Intel's OpenMP aborts under wine otherwise
export PYTHONUNBUFFERED=1
unset PYTHONDONTWRITEBYTECODE
if [ ! -f "$WINEPREFIX/.ready" ]; then
  wine wineboot --init
  wine winecfg -v win10
  touch "$WINEPREFIX/.ready"
fi
# Rust's extension modules need this library, which wine 8 lacks.
random=$WINEPREFIX/drive_c/windows/system32/bcryptprimitives.dll
if [ ! -f "$random" ]; then
  build/toolchains/python/bin/python -m ziglang cc -target x86_64-windows-gnu -shared \
    -o "$home/bcryptprimitives.dll" tests/checks/process_prng.c -ladvapi32
  cp "$home/bcryptprimitives.dll" "$random"
fi
# Python under wine needs pipes for its standard streams.
python() { wine "$home/python/python.exe" "$@" </dev/null 2>&1 | cat; }

enter_copy_of_tests
python -m pip install --quiet --no-index --no-deps --force-reinstall --no-warn-script-location "Z:$wheel"
native=$("$BIN/python" -c "from semicrf_kernels.common.library import cpu_library; print(cpu_library().instruction_set())")
SEMICRF_TEST_DATA=Z:$data SEMICRF_CACHE=Z:$work/cache python -m tests.checks.installed --isa "$native"
SEMICRF_TEST_DATA=Z:$data OMP_NUM_THREADS=1 python -m pytest -q -n 2 -m "not slow and not gpu" -p no:cacheprovider \
  tests/intervals/conformance tests/segments tests/intervals/test_{cpu,score_bound}.py -k "cpu" \
  --ignore tests/intervals/conformance/test_accuracy.py
SEMICRF_TEST_DATA=Z:$data OMP_NUM_THREADS=1 python -m pytest -q -n 2 -m "not slow" -p no:cacheprovider \
  tests/model/audio tests/model/notes tests/model/host/test_{names,system}.py \
  --ignore tests/model/audio/test_tuning.py tests/model/network/test_int16.py tests/layers \
  tests/checks/test_released.py
echo "The Windows wheel works under wine."
