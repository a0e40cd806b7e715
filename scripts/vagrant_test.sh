#!/usr/bin/env bash
# A real `vagrant up` with libvirt, and then what a user would do in the VM. Needs root.
# libvirt runs in private network, mount and PID namespaces, with all its files in a temporary
# folder. The VM reaches no other machine, and this machine's own libvirt is not touched.
#   MINIORBIT_TEST_BOX     a box from scripts/make_box.sh; without it, a new one is built
#   MINIORBIT_VM_SLOWDOWN  real seconds per scenario second (default 12: there may be no KVM)
set -euo pipefail
script=$(realpath "$0")
cd "$(dirname "$script")/.."
. scripts/machines/debian.sh
. scripts/machines/checks.sh
need_root "$@"

if [ "${1:-}" != --in-namespaces ]; then
    scripts/setup.sh --libvirt
    work=$(mktemp -d)
    remove_at_exit "$work"
    copy_checkout "$work/checkout"
    chown -R 1000 "$work/checkout" # as if it were an ordinary user's
    mkdir "$work/checkout/.vagrant"
    box=${MINIORBIT_TEST_BOX:-$work/box}
    [ -e "$box" ] || scripts/make_box.sh "$box"
    unshare --net --mount --pid --fork --kill-child --mount-proc \
        "$script" --in-namespaces "$work" "$(realpath "$box")"
    echo "The Vagrant test passed."
    exit
fi

work=$2 box=$3 slowdown=${MINIORBIT_VM_SLOWDOWN:-12}

step "Starting a private libvirt"
ip link set lo up
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /run
for folder in /etc /var; do # whatever libvirt writes there lands in the temporary folder
    mkdir -p "$work/changes$folder" "$work/overlay$folder"
    mount -t overlay overlay -o "lowerdir=$folder,upperdir=$work/changes$folder,workdir=$work/overlay$folder" $folder
done
rm -rf /etc/libvirt/{qemu,storage} /var/lib/libvirt # hides this machine's own VMs, networks and pools
mkdir -p /etc/libvirt /var/lib/libvirt/images /var/log/libvirt
mount -t tmpfs tmpfs /var/lib/libvirt/images
id libvirt-qemu >/dev/null 2>&1 || useradd --system --user-group libvirt-qemu
cat >/etc/libvirt/qemu.conf <<'CONF'
security_driver = "none"
namespaces = []
cgroup_controllers = []
stdio_handler = "file"
user = "root"
group = "root"
dynamic_ownership = 0
CONF
: >/etc/libvirt/libvirtd.conf
# A machine may have /dev/kvm although its processor cannot virtualise.
grep -qwE 'vmx|svm' /proc/cpuinfo || [ ! -e /dev/kvm ] || mount --bind /dev/null /dev/kvm
libvirtd --daemon
export LIBVIRT_DEFAULT_URI=qemu:///system VAGRANT_HOME=$work/home VAGRANT_CHECKPOINT_DISABLE=1
export VAGRANT_DEFAULT_PROVIDER=libvirt
cd "$work/checkout"

step "Without a box, vagrant up names the script that builds it"
! said=$(vagrant up 2>&1) && grep -q make_box.sh <<<"$said" || fail "$said"

step "vagrant up"
ln -s "$box" .vagrant/miniorbit.box
vagrant up --no-tty

step "The demo, on the kernel back end"
vagrant ssh -c "sudo miniorbit compare demo --duration 5 --slowdown $slowdown --out runs/demo --live" \
    </dev/null 2>&1 | tee "$work/demo" &
demo=$!

step "Its live view, through the forwarded port"
wait_for_live_view "$work/demo" $demo || fail "the live view never showed a path"
wait $demo

step "Another app, with iperf at the prompt; and the system's Open vSwitch is not running"
vagrant ssh -c "! systemctl is-active --quiet ovs-vswitchd && echo 'iperf paris tokyo' |
    sudo miniorbit emulate tests/ryu_apps/cases/small.toml --cli --slowdown $slowdown \
    --app examples/avoid_poles.py --out runs/swapped" </dev/null 2>&1 | tee "$work/prompt"

step "vagrant destroy"
vagrant destroy --force
[ -z "$(virsh list --all --name)" ] || fail "a VM is left"
[ -z "$(virsh net-list --name)" ] || fail "a network is left"
# The box's own volume stays for the next `vagrant up`. It ends with this test's folder.
! virsh -q vol-list default | grep -v vagrant_box_image || fail "a volume is left"

step "The results are on the host"
grep -Eq "[1-9][0-9.]* [KM]bits/sec" "$work/prompt" || fail "iperf gave no rate"
[ -s runs/demo/report.html ] || fail "there is no report"
check_runs kernel demo/idlb=idlb demo/spf=spf swapped=avoid_poles
