# Sourced by the other scripts. `prepare [extras]` makes .venv in the checkout, installs gpx into
# it, and puts it on PATH. It installs again only when pyproject.toml has changed.
ROOT="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"

find_python() {
  for candidate in ${PYTHON:-python3 python python3.14 python3.13 python3.12 python3.11}; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "gpx needs Python 3.11 or later. Install it, or name it with PYTHON=/path/to/python." >&2
  return 1
}

prepare() {
  local venv="${GPX_VENV:-$ROOT/.venv}" extras="${1:-}" python
  local stamp="$venv/installed${extras:+-$extras}.toml"
  if [ ! -x "$venv/bin/pip" ]; then
    python="$(find_python)"
    "$python" -m venv "$venv"
  fi
  if ! cmp -s "$ROOT/pyproject.toml" "$stamp"; then
    echo "Installing gpx into $venv" >&2
    "$venv/bin/python" -m pip install --quiet --editable "$ROOT${extras:+[$extras]}"
    cp "$ROOT/pyproject.toml" "$stamp"
  fi
  export PATH="$venv/bin:$PATH"
}
