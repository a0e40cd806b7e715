#!/usr/bin/env bash
# Installs the system packages, then miniorbit into a virtual environment. Safe to repeat.
#   --dev           also what scripts/test.sh needs: linters, a browser and the routers
#   --routers       only BIRD and FRR, for --app ospf and --app isis
#   --vm, --libvirt, --podman   only the programs that the tests in a VM or container need
#   MINIORBIT_VENV  where the environment goes (default: .venv in the checkout)
#   PYTHON          the interpreter to use (default: the first suitable one found)
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${MINIORBIT_VENV:-$PWD/.venv}
packages=(ca-certificates curl ethtool gcc iperf3 iproute2 iputils-ping kmod libc6-dev mininet mount
    openvswitch-switch python3-venv tcpdump util-linux)
vm_packages=(ca-certificates e2fsprogs git mmdebstrap openssh-client qemu-system-x86 qemu-utils)
extra=test only=()
case ${1:-} in
"") ;;
--dev) extra=dev ;;
--routers) only=(bird2 frr) ;;
--vm) only=("${vm_packages[@]}") ;;
--libvirt) only=("${vm_packages[@]}" curl dnsmasq-base iptables libvirt-clients libvirt-daemon
    libvirt-daemon-driver-qemu vagrant vagrant-libvirt) ;;
--podman) only=(ca-certificates crun curl git iproute2 iptables mmdebstrap podman vagrant) ;;
*) echo "usage: scripts/setup.sh [--dev | --routers | --vm | --libvirt | --podman]" >&2 && exit 2 ;;
esac

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

is_installed() {
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]
}

# A run starts its own Open vSwitch and routers. Debian would start the system's too, now and at every
# boot. So while apt runs, a policy script forbids starting these services, or restarting one that
# was there before. Those that are new are then disabled.
services=(openvswitch-switch dpdk bird2 frr)
APT='policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap "rm $policy" EXIT && trap "exit 1" INT TERM HUP
    printf "#!/bin/sh\ncase \$* in *openvswitch* | *ovs* | *dpdk* | *bird* | *frr*) exit 101; esac\n" >$policy
    chmod +x $policy
fi
apt-get update -qq &&
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null'

install_packages() {
    local missing=() absent=() package service
    for package in "$@"; do is_installed "$package" || missing+=("$package"); done
    [ ${#missing[@]} -gt 0 ] || return 0
    for package in "${services[@]}"; do is_installed "$package" || absent+=("$package"); done
    echo "Installing ${missing[*]}" >&2
    as_root sh -c "$APT" apt "${missing[@]}" || return
    for package in "${absent[@]}"; do
        is_installed "$package" || continue
        service=${package/bird2/bird}
        as_root update-rc.d "$service" disable 2>/dev/null || true # it may have no init script
        as_root rm -f /etc/systemd/system/*.wants/"$service.service"
    done
}

find_python() {
    local python
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
        if "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    return 1
}

if [ ${#only[@]} -gt 0 ]; then
    ! command -v apt-get >/dev/null || install_packages "${only[@]}"
    exit
elif command -v apt-get >/dev/null; then
    install_packages "${packages[@]}"
    # Its DPDK build gives the faster trunk. Not every processor has one.
    if install_packages openvswitch-switch-dpdk; then
        install_packages "$(dpkg-query -W -f '${Recommends} ${Depends}' dpdk | grep -o 'librte-mempool-ring[0-9]*')"
    fi
    find_python >/dev/null || install_packages python3.11-venv || true # Ubuntu 22.04
    if [ $extra = dev ]; then
        install_packages curl git bird2 frr
        # Ubuntu has no such package. The report's tests then skip.
        ! grep -qx ID=debian /etc/os-release || install_packages chromium
    fi
else
    echo "This is not Debian or Ubuntu. 'miniorbit doctor' will list the programs to install." >&2
fi

stamp=$( (pwd; cat pyproject.toml setup.py topology/*/*.[ch]) | cksum)
engines=(topology/engine/_native*.so)
if ! grep -qsxE "$stamp ($extra|dev)" "$venv/.installed" || [ ! -e "${engines[0]}" ]; then
    python=$(find_python) || {
        echo "error: miniorbit needs Python 3.11 or later; name one with PYTHON=..." >&2
        exit 2
    }
    echo "Installing miniorbit into $venv" >&2
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
    rm -f topology/*/_*.so
    # Built without isolation, it needs no network once the dependencies are there, as in the box.
    pip=("$venv/bin/pip" install --quiet --disable-pip-version-check)
    "${pip[@]}" 'setuptools>=77' >&2
    "${pip[@]}" --no-build-isolation --editable ".[$extra]" >&2
    echo "$stamp $extra" >"$venv/.installed"
fi
