#!/usr/bin/env bash
# Installs the sdist, the wheel and the git URL into clean environments outside the checkout, and
# runs the op and a transcription in each. The wheel is also run beside a second torch release,
# and the README's commands are run as they stand.
# Run it as `make check-install`; it builds what is committed.
set -euo pipefail
repository=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$repository" clone
"$BIN/python" -m build --quiet --outdir dist clone

check() { # torch requirement, our requirement
  rm -rf env out
  "$BIN/python" -m venv --without-pip env
  "$BIN/pip" --python env/bin/python install --quiet --no-compile pip "$1" "$2"
  env/bin/python -m semicrf_kernels | tee report
  grep '^cpu .*ok' report >/dev/null
  env/bin/python -W error::RuntimeWarning - <<'PYTHON'
import importlib.resources, torch
from semicrf_kernels import SemiCRF
q = torch.randn(3, 99, 8, requires_grad=True)
crf = SemiCRF.from_inner_product(q, q, q[..., 0])
crf.log_prob(crf.decode()).sum().backward()
assert q.grad.isfinite().all()
for package in "semicrf_kernels", "semicrf_model":
    assert (importlib.resources.files(package) / "py.typed").is_file()
PYTHON
  env/bin/semicrf synthesise out/piece.wav
  SEMICRF_CACHE=$work/cache env/bin/semicrf transcribe out/piece.wav out/found.mid
  env/bin/semicrf evaluate out/found.mid out/piece.mid --json out/scores.json >/dev/null
  env/bin/python -c "import json; assert json.load(open('out/scores.json'))['mean']['note']['onset']['f1'] > 0.9"
}

wheel=$(echo dist/*.whl)
check "$TORCH" "$wheel[model]"
check "${OTHER_TORCH:-torch==2.14.1}" "$wheel[model]"
export SEMICRF_BUILD_CUDA=0 # the wheel has shown that build
check "$TORCH" "$(echo dist/*.tar.gz)[model]"
check "$TORCH" "semicrf-kernels[model] @ git+file://localhost$repository"

echo "The README's commands:"
"$BIN/python" -m venv readme
echo "$TORCH" >constraints # they would take the newest torch, which is gigabytes
(cd clone && PATH=$work/readme/bin:$PATH PIP_CONSTRAINT=$work/constraints PIP_QUIET=1 PIP_COMPILE=0 \
  SEMICRF_CACHE=$work/cache python tests/checks/readme.py)

echo "With no compiler on PATH:"
mkdir bare
ln -s "$(command -v git)" bare
install=(env PATH="$work/bare" env/bin/pip install --verbose --no-deps --no-cache-dir --force-reinstall)
"${install[@]}" "semicrf-kernels @ git+file://localhost$repository" 2>&1 | grep "built the CPU kernel with zig"
env/bin/python -m semicrf_kernels | grep '^cpu .*ok'
SEMICRF_BUILD_CPU=0 "${install[@]}" dist/*.tar.gz 2>&1 | grep "did not build the CPU kernel"
env/bin/python -m semicrf_kernels | grep '^cpu .*missing'
echo "All installs work."
