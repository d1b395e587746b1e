#!/usr/bin/env bash
# Install the last commit on top of conda-forge's DOLFINx, from the wheel, the sdist and a git URL,
# and run the README's example from another folder each time.
set -euo pipefail

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)
source "$root/scripts/conda.sh"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
# The checkout could hide a file that the install lacks.
unset PYTHONPATH

# Usage: require_c_files ARCHIVE LISTING
require_c_files() {
    local wanted lacking
    wanted=$(git ls-files 'mh2m_dolfinx/*.[ch]')
    lacking=$(grep -vxFf <(echo "$2") <<<"$wanted") || true
    if [[ $lacking ]]; then
        say "The $1 lacks:" "$lacking"
        exit 1
    fi
    echo "The $1 holds all $(grep -c . <<<"$wanted") C files and headers."
}

try_route() (
    echo "== $1: pip install '$2'"
    mkdir "$work/$1"
    cd "$work/$1"
    before=$(python3 -m pip list --format freeze)
    python3 -m pip install --quiet --no-cache-dir "$2"
    # pip must have left conda's packages alone, and added no others.
    diff <(echo "$before") <(python3 -m pip list --format freeze --exclude mh2m-dolfinx)
    awk '/^```python/ { inside = 1; next } inside && /^```/ { exit } inside' \
        "$work/source/README.md" >example.py
    echo 'print("The largest value is", uh.x.array.max())' >>example.py
    # An empty cache makes the example compile the installed C code.
    XDG_CACHE_HOME=$PWD/cache python3 example.py
    mh2m --help >/dev/null
    python3 -m pip uninstall --quiet --yes mh2m-dolfinx
)

# A clone holds no stale build products and no uncommitted files.
git clone --quiet "$root" "$work/source"
create_environment "$work/source" "$work/env"
activate_environment "$work/env"

cd "$work/source"
python3 -c 'import sys, setuptools.build_meta as b; b.build_sdist(sys.argv[1])' "$work/dist" >/dev/null
python3 -m pip wheel --quiet --no-deps --wheel-dir "$work/dist" .
wheel=$(echo "$work"/dist/*.whl)
sdist=$(echo "$work"/dist/*.tar.gz)
require_c_files wheel "$(python3 -m zipfile --list "$wheel" | cut -d ' ' -f 1)"
require_c_files sdist "$(tar -tzf "$sdist" | cut -d / -f 2-)"

try_route wheel "$wheel"
try_route sdist "$sdist"
# Some versions of pip reject a file URL that names no host.
try_route git "git+file://localhost$work/source"
echo "All three routes work."
