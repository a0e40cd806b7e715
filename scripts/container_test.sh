#!/usr/bin/env bash
# Builds the Dockerfile with podman, on a Debian 13 image that is made here, and runs the demo in
# the container. Needs root. Images and containers live in a temporary folder.
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
. scripts/machines/debian.sh
need_root "$@"
scripts/setup.sh --podman
work=$(mktemp -d)
remove_at_exit "$work"
root=$work/root
podman=(unshare --mount podman --root "$work/images" --runroot "$work/run" --tmpdir "$work/tmp"
    --cgroup-manager cgroupfs --events-backend none)

MINIORBIT_DEBIAN=${MINIORBIT_DEBIAN:-trixie} make_debian
rm -r "$root"/var/lib/apt/lists/* # as in Debian's own images
tar -c -C "$root" . | "${podman[@]}" import --quiet --change ENV=PIP_CERT=/etc/ssl/host.crt - base
"${podman[@]}" build --isolation chroot --build-arg BASE=localhost/base --tag miniorbit .
mkdir "$work/shared"
"${podman[@]}" run --rm --privileged --network none --cgroups disabled -v "$work/shared:/vagrant" \
    miniorbit miniorbit compare demo --out runs/demo "$@"
[ -s "$work/shared/runs/demo/report.html" ]
echo "The container test passed."
