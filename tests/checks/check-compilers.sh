#!/usr/bin/env bash
# Installs with the real toolchains of RHEL 8 and 9, from conda-forge: GCC 8, and this machine's GCC
# on binutils 2.35. Run it as `make check-compilers`; it builds what is committed.
set -euo pipefail
repository=$PWD
old=$PWD/build/old
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

need() { # a folder, a package
  [ -d "$old/$1/conda-meta" ] ||
    micromamba create --quiet --yes --prefix "$old/$1" --channel conda-forge --override-channels "$2"
}
need gcc8 gxx_impl_linux-64=8.5
need binutils binutils_impl_linux-64=2.35

check() { # CXX, what the build has to say
  rm -rf site
  CXX=$1 SEMICRF_BUILD_CUDA=0 "$BIN/pip" install --verbose --no-deps --no-cache-dir --target site \
    "semicrf-kernels @ git+file://localhost$repository" >log 2>&1 || { cat log; exit 1; }
  grep "$2" log
  PYTHONPATH=$work/site "$BIN/python" -m semicrf_kernels | grep '^cpu .*ok'
  PYTHONPATH=$work/site "$BIN/python" -c "import semicrf_kernels as s; assert '$work' in s.__file__"
}

cd "$work"
gcc8=$old/gcc8/bin/x86_64-conda-linux-gnu-g++
"$gcc8" --version | head -n 1
check "$gcc8" "built the CPU kernel with zig"

mkdir assembler
ln -s "$old/binutils/bin/x86_64-conda-linux-gnu-as" assembler/as
g++ --version | head -n 1
assembler/as --version | head -n 1
check "g++ -B$work/assembler" "the assembler lacks AVX-VNNI"
grep "built the CPU kernel with g++" log
echo "Both old toolchains give a working install."
