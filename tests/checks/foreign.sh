# Sourced by the checks that run a wheel for another platform. Their downloads stay in build/.
repository=$PWD
data=$(realpath -m "${SEMICRF_TEST_DATA:-../shared/data}")

need_packages() { # a program, and the Debian packages that bring it
  command -v "$1" >/dev/null && return
  command -v apt-get >/dev/null || { echo "apt-get is missing; please install: ${*:2}" >&2; exit 1; }
  local sudo=()
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${@:2}"
}

need_python() { # a folder, conda's name of the platform
  [ -d "$1/conda-meta" ] && return
  command -v micromamba >/dev/null || { echo "micromamba is missing; it installs Python for $2" >&2; exit 1; }
  micromamba create --quiet --yes --prefix "$1" --platform "$2" --channel conda-forge \
    --override-channels python=3.11
}

need_wheel() { # our name of the platform, a pattern for the file. Sets $wheel, built if out of date
  wheel=$(compgen -G "dist/$2" | head -n 1 || true)
  local sources=(csrc semicrf_kernels model setup.py pyproject.toml)
  if [ -z "$wheel" ] || [ -n "$(find "${sources[@]}" -type f -newer "$wheel" ! -name '*.pyc' ! -name '*.so')" ]; then
    make wheels TARGETS="$1"
    wheel=$(compgen -G "dist/$2" | head -n 1)
  fi
  wheel=$(realpath "$wheel")
}

# Installs torch and all that the wheel and its tests need. pip would judge torch's own requirements
# by this machine, and bring NVIDIA's packages, so those that it does need are named here.
need_libraries() { # site-packages, a requirement for torch, pip's options for the platform
  [ -f "$1/.ready" ] && [ "$1/.ready" -nt pyproject.toml ] && return
  local install=("$BIN/pip" install --quiet --no-compile --no-warn-conflicts --upgrade --target "$1")
  install+=(--python-version 3.11 --only-binary :all: "${@:3}")
  "${install[@]}" --no-deps "$2"
  "$BIN/python" - >"$1/.requirements" <<'PYTHON'
import tomllib
extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]
print(*(x for x in extras["model"] + extras["train"] if "semicrf" not in x), sep="\n")
PYTHON
  "${install[@]}" -r "$1/.requirements" filelock fsspec jinja2 networkx setuptools sympy typing_extensions \
    colorama hypothesis pip pytest pytest-xdist
  touch "$1/.ready"
}

# Makes a folder with the tests but not the sources, so that only the installed wheel can be imported.
enter_copy_of_tests() {
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  cp -R tests benchmarks pyproject.toml "$work"
  cd "$work"
}
