#!/usr/bin/env bash
# The conformance suite on the CPU kernel, under AddressSanitizer and UBSan.
# Run it as `make sanitize`.
set -euo pipefail
build=$PWD/build/sanitize
export CXXFLAGS="-O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all"
SEMICRF_BUILD_CUDA=0 LDFLAGS=$CXXFLAGS "$BIN/python" setup.py --quiet build --force --build-base "$build" --build-lib "$build/lib"
nm -D "$build"/lib/semicrf_kernels/common/libsemicrf_cpu*.so | grep -c __asan_report

# Python is not instrumented, so the runtime is preloaded, and Python's own leaks are not ours.
LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
export LD_PRELOAD ASAN_OPTIONS=detect_leaks=0 OMP_NUM_THREADS=1 PYTHONPATH=$build/lib:$PWD
"$BIN/python" -P -c "import semicrf_kernels as s; assert 'sanitize' in s.__file__, s.__file__"
"$BIN/pytest" -n 2 -o pythonpath= tests/intervals/conformance tests/intervals/test_{cpu,score_bound}.py \
  tests/segments/test_{conformance,cpu,layers,queries}.py tests/layers \
  --ignore tests/intervals/conformance/test_accuracy.py -m "not gpu" \
  -k "not reference and not interpreted and not cuda"
