#!/usr/bin/env bash
# Runs the emulator's tests on the kernel back end, in a fresh Debian under QEMU. Needs root.
# The system gets scripts/setup.sh and nothing else, and boots without a network card.
#   scripts/vm_test.sh [--short | PYTEST-ARGUMENTS]
#   MINIORBIT_VM_DIR       keep the system there, and reuse it next time
#   MINIORBIT_VM_SLOWDOWN  real seconds per scenario second (default 5: the processor is emulated)
set -euo pipefail
cd "$(dirname "$0")/.."
[ "$(id -u)" = 0 ] || exec sudo --preserve-env=MINIORBIT_VM_DIR,MINIORBIT_VM_SLOWDOWN "$0" "$@"
case ${1:-} in
--short) set -- tests/topology/switches/test_kernel.py ;;
"") set -- tests/topology/{switches,engine/test_priorities.py} tests/topology/test_{link_changes,mininet_calls}.py \
    tests/ryu_apps/test_{discovery,pipeline,ports}.py --deselect=tests/ryu_apps/test_discovery.py::test_the_example_carries_pings_through_handovers_and_a_polar_shutdown[ryu] ;;
esac
work=${MINIORBIT_VM_DIR:-$(mktemp -d)}
[ -n "${MINIORBIT_VM_DIR:-}" ] || trap 'rm -rf --one-file-system "$work"' EXIT
root=$work/root

inside() { # Its mounts and processes end with the command.
    unshare --mount --pid --fork bash -ec '
        mount -t proc proc "$0/proc"; mount --rbind /dev "$0/dev"; exec chroot "$0" "$@"' "$root" \
        env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root "$@"
}

if [ ! -e "$work/vmlinuz" ]; then
    echo "Making a minimal Debian" >&2
    mkdir -p "$work"
    mmdebstrap --quiet --variant=apt --skip=cleanup/apt/lists --dpkgopt=force-unsafe-io bookworm "$root"
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d" # start no service on this machine
    chmod +x "$root/usr/sbin/policy-rc.d"
    cp /etc/hosts /etc/resolv.conf "$root/etc/"
    # The cloud kernel boots from an NVMe disk with no initramfs.
    inside sh -ec 'cd /tmp; apt-get -qq download $(apt-cache depends linux-image-cloud-amd64 |
        sed -n "s/.*Depends: //p") 2>/dev/null; dpkg-deb -x linux-image-*.deb kernel'
    cp -a "$root/tmp/kernel/lib/modules" "$root/lib/"
    mv "$root"/tmp/kernel/boot/vmlinuz-* "$work/vmlinuz"
    rm -r "$root"/tmp/{kernel,linux-image-*.deb}
fi

echo "Provisioning it" >&2
mkdir -p "$root/miniorbit"
find "$root/miniorbit" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} + # an earlier copy
git -c safe.directory="$PWD" ls-files -z --cached --others --exclude-standard |
    tar -c --null --ignore-failed-read -T - | tar -x -C "$root/miniorbit"
cp /etc/ssl/certs/ca-certificates.crt "$root/tmp/trusted.crt" # pip trusts what this machine trusts
inside PIP_CERT=/tmp/trusted.crt PIP_NO_CACHE_DIR=1 ${PIP_INDEX_URL:+"PIP_INDEX_URL=$PIP_INDEX_URL"} \
    /miniorbit/scripts/setup.sh
inside sh -ec 'depmod $(ls /lib/modules); apt-get clean'

cat >"$root/run-tests" <<INIT
#!/bin/bash
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root CI=true
export MINIORBIT_TEST_BACKEND=kernel MINIORBIT_TEST_SLACK_MS=5
export MINIORBIT_TEST_SLOWDOWN=${MINIORBIT_VM_SLOWDOWN:-5}
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t tmpfs tmpfs /run
mount -t devtmpfs devtmpfs /dev; mkdir -p /dev/pts; mount -t devpts devpts /dev/pts
modprobe tun # udev would make its device
cd /miniorbit
.venv/bin/pytest --color=no -p no:hypothesispytest ${*@Q} 2>&1 | cat
echo "tests ended with \${PIPESTATUS[0]}"
echo o >/proc/sysrq-trigger; sleep 10
INIT
chmod +x "$root/run-tests"
rm -f "$work/disk"
mke2fs -q -t ext4 -O ^has_journal -d "$root" "$work/disk" 4G >/dev/null

echo "Booting it" >&2
timeout 3000 qemu-system-x86_64 -accel tcg,thread=multi -cpu Nehalem -smp 2 -m 3G -nic none \
    -display none -monitor none -serial stdio -no-reboot -kernel "$work/vmlinuz" \
    -drive "file=$work/disk,if=none,id=disk,format=raw,cache=unsafe" -device nvme,drive=disk,serial=root \
    -append "root=/dev/nvme0n1 rootwait rw init=/run-tests console=ttyS0 quiet panic=-1 mitigations=off" \
    </dev/null | tee "$work/console"
grep -q "^tests ended with 0" "$work/console"
