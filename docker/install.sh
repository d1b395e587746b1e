#!/usr/bin/env bash
# The image's build steps. Run as root, where python3 already has DOLFINx.
# Usage: docker/install.sh USER WORK_FOLDER
set -euo pipefail

user=${1:?name the unprivileged user}
folder=${2:?name the working folder}
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)

python3 "$root/scripts/check.py" dolfinx compiler
PIP_BREAK_SYSTEM_PACKAGES=1 PIP_NO_CACHE_DIR=1 python3 "$root/scripts/install_checkout.py" test lint

id "$user" >/dev/null 2>&1 || useradd --create-home "$user"
install --directory --owner "$user" "$folder"
# The tests and the figures write inside the checkout.
chown -R "$user" "$root"
