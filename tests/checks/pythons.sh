# Sourced: sets $oldest and $newest to the Pythons of 3.11 and of the highest version at hand.
pythons=$(
  for python in "$BIN/python" $(type -ap python3 python3.{11..19}) "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1*/bin/python; do
    "$python" -c 'import sys; v = sys.version_info; v.minor > 10 and v[3] == "final" and print(v.minor, sys._base_executable)' 2>/dev/null || true
  done | sort -n
)
oldest=$(sed -n 's/^11 //p' <<<"$pythons" | tail -n 1)
newest=${NEWEST_PYTHON:-$(tail -n 1 <<<"$pythons" | cut -d ' ' -f 2-)}
