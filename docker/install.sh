#!/usr/bin/env bash
# The image's build steps. Run as root, where python3 already has DOLFINx.
# Usage: docker/install.sh USER WORK_FOLDER
set -euo pipefail

user=${1:?name the unprivileged user}
folder=${2:?name the working folder}
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)

python3 "$root/scripts/check.py" dolfinx compiler
# No [solver] and no constraints.txt: DOLFINx keeps the packages that it was built with.
PIP_BREAK_SYSTEM_PACKAGES=1 python3 -m pip install --no-cache-dir --editable "${root}[test,lint]"
python3 "$root/scripts/check.py" package

id "$user" >/dev/null 2>&1 || useradd --create-home "$user"
install --directory --owner "$user" "$folder"
# The tests and the figures write inside the checkout.
chown -R "$user" "$root"
