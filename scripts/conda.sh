# Functions that create and activate the environment of environment.yml. Source this file.

say() { printf '%s\n' "$*" >&2; }

# Usage: create_environment CHECKOUT PREFIX
create_environment() {
    local prefix=$2 tool packages
    if [[ $prefix == *[[:space:]]* ]]; then
        say "Conda's compilers do not work in a path with a space, such as $prefix."
        say "Move the checkout, or activate a DOLFINx 0.11 from elsewhere: see docs/install.md."
        return 1
    fi
    # Not `env create`, as conda cannot be kept from the user's other channels there.
    # install_checkout.py adds the packages under `pip:`.
    read -ra packages <<<"$(sed -n '/pip:$/d; /^dependencies:/,$ s/^  - //p' "$1/environment.yml" |
        tr '\n' ' ')"
    # Their shell hooks set these variables, and may leave the program itself off PATH.
    tool=$(type -P micromamba "${MAMBA_EXE:-mamba}" mamba "${CONDA_EXE:-conda}" conda | sed -n 1p) ||
        true
    say "Installing conda-forge's DOLFINx in $prefix with ${tool:-py-rattler}. It takes a few minutes."
    if [[ $tool ]]; then
        # Not --quiet, which also hides why micromamba fails.
        "$tool" create --yes --prefix "$prefix" --override-channels --channel conda-forge \
            "${packages[@]}" >"$prefix.log" || { tail -n 40 "$prefix.log" >&2 && return 1; }
    else
        create_with_rattler "$1" "$prefix" "${packages[@]}" >&2
    fi
}

create_with_rattler() (
    tools=$(mktemp -d)
    trap 'rm -rf "$tools"' EXIT
    if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 10))' || ! python3 -m venv "$tools"; then
        say "One of these is needed: micromamba, mamba, conda, or Python 3.10 or newer with venv."
        say "On Debian and Ubuntu, run: sudo apt-get install python3-venv"
        exit 1
    fi
    # Its interface still changes between minor releases.
    "$tools/bin/python" -I -m pip install --quiet --disable-pip-version-check 'py-rattler==0.28.*'
    "$tools/bin/python" -I "$1/scripts/create_with_rattler.py" "${@:2}"
)

# What `conda activate` does, without needing the tool that built the environment.
# Usage: activate_environment PREFIX
activate_environment() {
    local hook
    export CONDA_PREFIX=$1 PATH=$1/bin:$PATH
    # A petsc4py or mpi4py in ~/.local would come before conda's.
    export PYTHONNOUSERSITE=1
    # The packages' hooks are not written for a strict shell.
    set +euo pipefail
    for hook in "$1"/etc/conda/activate.d/*.sh; do
        [[ -f $hook ]] && source "$hook" >&2
    done
    set -euo pipefail
}
