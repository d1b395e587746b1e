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

# Add what is missing in a layer of our own: the active environment may be shared or read-only.
extend_active() {
    local host
    env=$root/build/venv
    host=$(python3 -c 'import site; print(site.getsitepackages())')
    if [[ -f $env/host && $(<"$env/host") == "$host" ]] && passes "$env/bin/python" package; then
        return
    fi
    say "Using the DOLFINx of $(command -v python3); installing the rest in build/venv."
    python3 -m venv --clear --without-pip "$env"
    # Unlike --system-site-packages, this also sees a host that is itself a venv.
    echo "import site; [site.addsitedir(folder) for folder in $host]" \
        >"$("$env/bin/python" -c 'import site; print(site.getsitepackages()[0])')/host.pth"
    "$env/bin/python" -m pip --version >/dev/null 2>&1 || "$env/bin/python" -m ensurepip >&2
    pip_install "$env/bin/python" --editable '.[test,lint]'
    echo "$host" >"$env/host"
}

build_venv() {
    local python
    env=$root/.venv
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

env=
if [[ $(command -v python3) == "$root"/.venv/* ]] || ! passes python3 dolfinx; then
    build_venv
elif ! passes python3 package; then
    extend_active
fi
export PATH=${env:+$env/bin:}$PATH

check python3 compiler
# Only remeshing needs Gmsh, so its absence is reported and stops nothing.
check python3 gmsh || true
exec "$@"
