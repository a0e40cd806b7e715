#!/usr/bin/env bash
# Runs scripts/test.sh in a fresh Debian 13, on this machine's kernel. Needs root.
# Arguments go to scripts/test.sh.
#   MINIORBIT_VM_DIR  keep the system there, and reuse it next time
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
. scripts/machines/debian.sh
need_root "$@"
scripts/setup.sh --vm
work=${MINIORBIT_VM_DIR:-$(mktemp -d)}
[ -n "${MINIORBIT_VM_DIR:-}" ] || remove_at_exit "$work"
root=$work/root
mkdir -p "$work"
[ -d "$root" ] || MINIORBIT_DEBIAN=${MINIORBIT_DEBIAN:-trixie} make_debian
copy_checkout "$root/miniorbit"
inside CI=true /miniorbit/scripts/test.sh "$@"
