#!/usr/bin/env bash
# Runs the emulator's tests on the kernel back end, in a fresh Debian under QEMU. Needs root.
# The system gets scripts/setup.sh and nothing else, and boots without a network card.
#   scripts/vm_test.sh [--short | PYTEST-ARGUMENTS]
#   MINIORBIT_VM_DIR       keep the system there, and reuse it next time
#   MINIORBIT_VM_SLOWDOWN  real seconds per scenario second (default 5, or 10 with --short: the processor is emulated)
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
. scripts/machines/debian.sh
need_root "$@"
slowdown=5
case ${1:-} in
# CI runs other tests beside the short one. An update of all links can then take 0.4 s, and one is due every 50 ms.
--short) slowdown=10 && set -- tests/topology/switches/test_kernel.py ;;
# The comparison of queues needs a slowdown of 15: see docs/queues.md.
"") set -- tests/topology/{switches,engine/test_priorities.py} tests/topology/test_{link_changes,mininet_calls}.py \
    --deselect=tests/topology/switches/test_linux_queues.py::test_tcp_fares_alike_under_linuxs_qdisc_and_under_the_shapers \
    tests/ryu_apps/test_{discovery,pipeline,ports}.py --deselect=tests/ryu_apps/test_discovery.py::test_the_example_carries_pings_through_handovers_and_a_polar_shutdown[ryu] ;;
esac
scripts/setup.sh --vm
work=${MINIORBIT_VM_DIR:-$(mktemp -d)}
[ -n "${MINIORBIT_VM_DIR:-}" ] || remove_at_exit "$work"
root=$work/root slowdown=${MINIORBIT_VM_SLOWDOWN:-$slowdown}

if [ ! -e "$work/vmlinuz" ]; then
    mkdir -p "$work"
    make_debian
    # The cloud kernel boots from an NVMe disk with no initramfs.
    inside sh -ec 'cd /tmp; apt-get -qq download $(apt-cache depends linux-image-cloud-amd64 |
        sed -n "s/.*Depends: //p") 2>/dev/null; dpkg-deb -x linux-image-*.deb kernel'
    cp -a "$(find "$root/tmp/kernel" -type d -path '*/lib/modules')" "$root/lib/"
    mv "$root"/tmp/kernel/boot/vmlinuz-* "$work/vmlinuz"
    rm -r "$root"/tmp/{kernel,linux-image-*.deb}
fi

echo "Provisioning it" >&2
copy_checkout "$root/miniorbit"
inside /miniorbit/scripts/setup.sh
inside sh -ec 'depmod $(ls /lib/modules); apt-get clean'

cat >"$root/run-tests" <<INIT
#!/bin/bash
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root CI=true
export MINIORBIT_TEST_BACKEND=kernel MINIORBIT_TEST_SLACK_MS=5
export MINIORBIT_TEST_SLOWDOWN=$slowdown
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t tmpfs tmpfs /run
mount -t devtmpfs devtmpfs /dev; mkdir -p /dev/pts; mount -t devpts devpts /dev/pts
modprobe tun # udev would make its device
cd /miniorbit
.venv/bin/pytest --color=no -p no:hypothesispytest ${*@Q} 2>&1 | cat
echo "tests ended with \${PIPESTATUS[0]}"
sync; echo o >/proc/sysrq-trigger; sleep 10
INIT
chmod +x "$root/run-tests"
rm -f "$work/disk"
mke2fs -q -t ext4 -O ^has_journal -d "$root" "$work/disk" 4G >/dev/null

echo "Booting it" >&2
timeout $((1200 * ${slowdown%.*})) qemu-system-x86_64 -accel tcg,thread=multi -cpu Nehalem -smp 2 -m 3G -nic none \
    -display none -monitor none -serial stdio -no-reboot -kernel "$work/vmlinuz" \
    -drive "file=$work/disk,if=none,id=disk,format=raw,cache=unsafe" -device nvme,drive=disk,serial=root \
    -append "root=/dev/nvme0n1 rootwait rw init=/run-tests console=ttyS0 quiet panic=-1 mitigations=off" \
    </dev/null | tee "$work/console"
grep -q "^tests ended with 0" "$work/console"
