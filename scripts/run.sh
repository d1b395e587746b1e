#!/usr/bin/env bash
# Run a command in an environment that has DOLFINx and this checkout, building it if needed.
# Usage: scripts/run.sh [--extra test|lint] COMMAND [ARGUMENT...]
set -euo pipefail

root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)
source "$root/scripts/conda.sh"
own=$root/.conda

check() { python3 "$root/scripts/check.py" "$@"; }

# The path counts, because a conda environment does not survive a move.
recipe() { echo "$root" && cat "$root/environment.yml"; }

build_own() (
    mkdir -p "$own"
    # A second run waits, and does not delete the first one's half-built environment.
    exec 9>"$own/lock"
    flock 9 2>/dev/null || true
    if [[ ! -x $own/env/bin/python3 || $(cat "$own/built-from" 2>/dev/null) != "$(recipe)" ]]; then
        rm -rf "$own/built-from" "$own/env"
        create_environment "$root" "$own/env" 9>&-
        # Written last, so that an interrupted build starts again.
        recipe >"$own/built-from"
    fi
)

extra=
if [[ ${1:-} == --extra ]] && (($# > 1)); then
    extra=$2
    shift 2
fi
if (($# == 0)); then
    say "usage: $0 [--extra test|lint] COMMAND [ARGUMENT...]"
    exit 2
fi

if [[ $(command -v python3) == "$own"/* ]] || ! check dolfinx >/dev/null 2>&1; then
    build_own
    activate_environment "$own/env"
    if ! check dolfinx; then
        say "If $own is damaged, delete it and run this command again."
        exit 1
    fi
fi

# Standard output belongs to the command, which may print JSON.
python3 "$root/scripts/install_checkout.py" ${extra:+"$extra"} >&2
check compiler
exec "$@"
