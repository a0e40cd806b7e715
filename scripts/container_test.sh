#!/usr/bin/env bash
# Builds the Dockerfile with podman, on a Debian 13 image that is made here, and runs the demo in
# the container, by itself and under Vagrant. Needs root. Arguments go to `miniorbit compare`.
# podman runs in private mount and PID namespaces, and keeps its images in a temporary folder.
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
. scripts/machines/debian.sh
. scripts/machines/checks.sh
need_root "$@"

if [ "${1:-}" != --in-namespaces ]; then
    scripts/setup.sh --podman
    work=$(mktemp -d)
    remove_at_exit "$work"
    unshare --mount --pid --fork --kill-child --mount-proc "$script" --in-namespaces "$work" "$@"
    echo "The container test passed."
    exit
fi

work=$2 root=$2/root
shift 2

resolver=$(realpath /etc/resolv.conf) && cp "$resolver" "$work/resolv.conf" # it may be under /run
for folder in /run /dev/shm /var/lib/{cni,containers}; do mkdir -p $folder && mount -t tmpfs tmpfs $folder; done
[ -e "$resolver" ] || install -D -m 644 "$work/resolv.conf" "$resolver"
# crun refuses to start where cgroups of both versions are mounted, even if it is to use none.
[ -e /sys/fs/cgroup/cgroup.controllers ] || mount -t cgroup2 cgroup2 /sys/fs/cgroup
mkdir "$work/bin"
cat >"$work/bin/docker" <<SCRIPT
#!/bin/bash
# podman under the name that Vagrant calls. Containers stay in our cgroup, and keep our limits.
case \$1 in
build) set -- build --isolation chroot "\${@:2}" ;;
run) set -- run --cgroups disabled --ulimit host "\${@:2}" ;;
esac
exec podman --root $work/images --runroot $work/run --tmpdir $work/tmp \\
    --cgroup-manager cgroupfs --events-backend none "\$@"
SCRIPT
chmod +x "$work/bin/docker"
export PATH=$work/bin:$PATH VAGRANT_HOME=$work/home VAGRANT_CHECKPOINT_DISABLE=1 MINIORBIT_BASE=localhost/base

step "Building the image"
MINIORBIT_DEBIAN=${MINIORBIT_DEBIAN:-trixie} make_debian
rm -r "$root"/var/lib/apt/lists/* # as in Debian's own images
tar -c -C "$root" . | docker import --quiet --change ENV=PIP_CERT=/etc/ssl/host.crt - base
copy_checkout "$work/checkout"
cd "$work/checkout"
docker build --build-arg "BASE=$MINIORBIT_BASE" --tag miniorbit .

use_the_image() {
    ip link set lo up
    step "The demo, with its live view on the published port"
    docker run --rm --privileged -v "$PWD:/vagrant" -p 127.0.0.1:8642:8642 miniorbit \
        miniorbit compare demo --live --out runs/demo "$@" 2>&1 | tee ../demo &
    wait_for_live_view ../demo $! || fail "the live view never showed a path"
    wait $!
    [ -s runs/demo/report.html ] || fail "there is no report"

    step "Vagrant's Docker provider"
    vagrant up --provider docker --no-tty
    # Vagrant 2.3.4 crashes on docker-exec without -t, so `script` gives it a terminal.
    script -qec "vagrant docker-exec -it -- miniorbit emulate demo --duration 3 --out runs/vagrant" /dev/null
    vagrant destroy --force
    [ -z "$(docker ps --all --quiet)" ] || fail "a container is left"
    check_runs userspace demo/idlb=idlb demo/spf=spf vagrant=idlb
}
# The containers' bridge and port are in a network namespace of their own.
export SECONDS
export -f use_the_image step fail wait_for_live_view check_runs
unshare --net bash -euo pipefail -c 'use_the_image "$@"' - "$@"
