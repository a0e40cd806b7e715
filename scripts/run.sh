#!/usr/bin/env bash
# Sets up if needed, then runs the demo: IDLB and SPF on real switches, side by side.
# It prints the address of the live view, and ends with a report.
# Arguments go to `miniorbit compare`, for example: scripts/run.sh --seed 2
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
"$root/scripts/setup.sh"
command=("${MINIORBIT_VENV:-$root/.venv}/bin/miniorbit" compare demo --apps idlb,spf --live "$@")
if [ "$(id -u)" != 0 ]; then
    echo "The emulator needs root, to make network namespaces." >&2
    command=(sudo --preserve-env=MINIORBIT_LIVE_ADDRESS PYTHONDONTWRITEBYTECODE=1 "${command[@]}")
fi
exec "${command[@]}"
