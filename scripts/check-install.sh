#!/usr/bin/env bash
# Install the last commit with pip, from a wheel and from a git URL, each into an empty
# environment outside the checkout, and run `mh2m demo` there.
set -euo pipefail

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)
python=$(bash "$root/scripts/find-python.sh")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1
# Another DOLFINx, or the checkout, could hide a file that the install lacks.
unset PYTHONPATH

try_route() (
    echo "== $1: pip install '$2'"
    mkdir "$work/$1"
    cd "$work/$1"
    "$python" -m venv env
    env/bin/python -m pip install --quiet "$2"
    # An empty cache makes the demo compile its C code, as on a first run.
    XDG_CACHE_HOME=$PWD/cache env/bin/mh2m demo
    rm -rf env
)

# A clone holds no stale build products and no uncommitted files.
git clone --quiet "$root" "$work/source"
"$python" -m venv "$work/builder"
"$work/builder/bin/python" -m pip wheel --quiet --no-deps --wheel-dir "$work/dist" "$work/source"
wheels=("$work"/dist/*.whl)

try_route wheel "${wheels[0]}[solver]"
# The pip that comes with Python 3.12 may reject a file URL that names no host.
try_route git "mh2m-dolfinx[solver] @ git+file://localhost$work/source"
echo "Both routes work."
