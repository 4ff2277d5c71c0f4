#!/usr/bin/env bash
# Cross-compiles the CPU kernel for 64-bit Arm and runs it under qemu-user. Run it as
# `make check-neon`; on Debian it needs g++-aarch64-linux-gnu and qemu-user.
set -euo pipefail
mkdir -p build
flags=$("$BIN/python" -c "import setup; print(*setup.CPU_FLAGS)")
# shellcheck disable=SC2086
aarch64-linux-gnu-g++ $flags -Werror -static -o build/neon \
  csrc/cpu/api.cpp csrc/cpu/isa_portable.cpp tests/checks/standalone.cpp
echo "NEON multiply-adds: $(aarch64-linux-gnu-objdump -d build/neon | grep -c 'fmla.*\.4s')"
qemu-aarch64 build/neon
