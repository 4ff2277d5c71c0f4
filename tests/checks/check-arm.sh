#!/usr/bin/env bash
# The aarch64 wheel under qemu-user, which says nothing of its speed. Run it as `make check-arm`.
set -euo pipefail
source tests/checks/foreign.sh
home=$PWD/build/arm
need_packages qemu-aarch64-static qemu-user-static
[ -d /usr/aarch64-linux-gnu/lib ] || need_packages libc6-arm64-cross libc6-arm64-cross
need_python "$home" linux-aarch64
# From 2.11 on, torch's wheel for Arm is a CUDA build.
need_libraries "$home/lib/python3.11/site-packages" torch==2.10.0 \
  --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64
need_wheel linux-aarch64 '*_aarch64.whl'

unset PYTHONDONTWRITEBYTECODE
python() {
  qemu-aarch64-static -L /usr/aarch64-linux-gnu -cpu neoverse-n1 -E "LD_LIBRARY_PATH=$home/lib" \
    "$home/bin/python3.11" "$@"
}

enter_copy_of_tests
python -m pip install --quiet --no-index --no-deps --force-reinstall --root-user-action ignore \
  --no-warn-script-location "$wheel"

# The released network is slow under emulation, so it hears a short segment.
weights=$("$BIN/python" -c "from semicrf_model.weights.released import released_weights; print(released_weights())")
flags=(--weight "$weights" --mode fast --segment-seconds 3 --threads 1)
"$BIN/python" - <<'PYTHON'
from pathlib import Path
from semicrf_model.datasets.synthesis import Event, write_piece
pitches = enumerate([48, 55, 60, 64, 67, 72, 76, 79, 84], start=1)
write_piece(Path("chord.wav"), [Event(0.1 * n, 0.1 * n + 0.2, pitch, 90) for n, pitch in pitches])
PYTHON
"$BIN/semicrf" transcribe chord.wav -o here.csv "${flags[@]}"
(
  python -m semicrf_model transcribe chord.wav -o arm.csv "${flags[@]}"
  SEMICRF_CPU_ISA=portable python -m semicrf_model transcribe chord.wav -o int16.csv "${flags[@]}" \
    --precision int16
) &
OMP_NUM_THREADS=1 python -m pytest -q -m "not gpu" -p no:cacheprovider -k "cpu-portable" \
  tests/intervals/conformance tests/segments --ignore tests/intervals/conformance/test_accuracy.py
OMP_NUM_THREADS=1 python -m pytest -q -p no:cacheprovider -k "portable" tests/intervals/test_{cpu,score_bound}.py
OMP_NUM_THREADS=1 python -m pytest -q -p no:cacheprovider tests/layers
python -c "from semicrf_kernels import layers; assert layers.chosen_build() is None"
wait $!
"$BIN/python" - <<'PYTHON'
from semicrf_model import Performance
from tests.model.agreement import agreement
here, arm, int16 = (Performance.read(f"{name}.csv").events for name in ("here", "arm", "int16"))
assert len(here) > 5 and agreement(arm, here) == 1, (here, arm)
assert agreement(int16, here, seconds=0.05, velocity=3) > 0.85, (here, int16)
print(f"The aarch64 wheel works under qemu, and gives the same {len(arm)} events.")
PYTHON
