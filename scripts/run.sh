#!/usr/bin/env bash
# Run a command in an environment that has DOLFINx and this checkout, building it if needed.
# Usage: scripts/run.sh COMMAND [ARGUMENT...]
set -euo pipefail

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)

say() { printf '%s\n' "$*" >&2; }
check() { "$1" "$root/scripts/check.py" "$2"; }
passes() { check "$@" >/dev/null 2>&1; }

# Standard output belongs to the command, which may print JSON.
pip_install() {
    (cd "$root" && "$1" -m pip install --quiet --disable-pip-version-check "${@:2}" >&2)
}

# No [solver] and no constraints.txt: DOLFINx keeps the packages that it was built with.
extend_active() {
    say "Installing this checkout beside the DOLFINx of $(command -v python3)."
    if ! pip_install python3 --editable '.[test,lint]'; then
        say "If pip may not write there, activate a layer on top and run this command again:"
        say "    python3 -m venv --system-site-packages build/venv && . build/venv/bin/activate"
        exit 1
    fi
}

build_venv() {
    local python env=$root/.venv
    if [[ -e $env/unfinished ]] || ! passes "$env/bin/python" python; then
        python=$(bash "$root/scripts/find-python.sh")
        check "$python" platform
        check "$python" compiler
        say "Building .venv with $python. This is done once, and takes a few minutes."
        rm -rf "$env"
        mkdir "$env"
        touch "$env/unfinished"
        "$python" -m venv "$env"
    elif passes "$env/bin/python" package && passes "$env/bin/python" dolfinx; then
        return
    else
        say "Installing what .venv lacks."
        "$env/bin/python" -m pip --version >/dev/null 2>&1 || "$env/bin/python" -m ensurepip >&2
    fi
    pip_install "$env/bin/python" --constraint constraints.txt --editable '.[solver,test,lint]'
    rm -f "$env/unfinished"
    if ! check "$env/bin/python" dolfinx; then
        say "If .venv is damaged, delete it and run this command again."
        exit 1
    fi
}

if (($# == 0)); then
    say "usage: $0 COMMAND [ARGUMENT...]"
    exit 2
fi

if [[ $(command -v python3) == "$root"/.venv/* ]] || ! passes python3 dolfinx; then
    build_venv
    export PATH=$root/.venv/bin:$PATH
elif ! passes python3 package; then
    extend_active
fi

check python3 compiler
# Only remeshing needs Gmsh, so its absence is reported and stops nothing.
check python3 gmsh || true
exec "$@"
