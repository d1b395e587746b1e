#!/usr/bin/env bash
# Print the path of a Python 3.12 or newer that can build a virtual environment.
set -uo pipefail

candidates() {
    type -aP python3.12 python3.13 python3.14 python3 python
    # A pyenv shim fails unless its version is selected, so look behind the shims too.
    printf '%s\n' "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python3
    uv python find --system '>=3.12'
}

probe='import ensurepip, sys; sys.exit(1) if sys.version_info < (3, 12) else print(sys.executable)'
while IFS= read -r python; do
    "$python" -c "$probe" </dev/null 2>/dev/null && exit
done < <(candidates 2>/dev/null)

cat >&2 <<'END'
No Python 3.12 or newer with venv support was found on PATH, in pyenv or in uv. Install one:
    sudo apt-get install python3-venv python3-dev    # Ubuntu 24.04, Debian 13 or newer
    uv python install 3.12
    pyenv install 3.12
END
exit 1
