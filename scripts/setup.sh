#!/usr/bin/env bash
# Installs the system packages, then miniorbit into a virtual environment. Safe to repeat.
#   --dev           also what scripts/test.sh needs: linters, a browser, QEMU, Vagrant
#   --vm            only the programs that scripts/vm_test.sh needs
#   MINIORBIT_VENV  where the environment goes (default: .venv in the checkout)
#   PYTHON          the interpreter to use (default: the first suitable one found)
set -euo pipefail
cd "$(dirname "$0")/.."
venv=${MINIORBIT_VENV:-$PWD/.venv}
packages=(ca-certificates ethtool gcc iperf3 iproute2 iputils-ping kmod libc6-dev mininet mount
    openvswitch-switch python3-venv tcpdump util-linux)
vm_packages=(ca-certificates e2fsprogs git mmdebstrap qemu-system-x86)
extra=test
case ${1:-} in
"" | --vm) ;;
--dev) extra=dev ;;
*) echo "usage: scripts/setup.sh [--dev | --vm]" >&2 && exit 2 ;;
esac

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install_packages() {
    local missing=() package
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update -qq &&
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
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

if [ "${1:-}" = --vm ]; then
    ! command -v apt-get >/dev/null || install_packages "${vm_packages[@]}"
    exit
elif command -v apt-get >/dev/null; then
    install_packages "${packages[@]}"
    # Its DPDK build gives the faster trunk. Not every processor has one.
    if install_packages openvswitch-switch-dpdk; then
        install_packages "$(dpkg-query -W -f '${Recommends} ${Depends}' dpdk | grep -o 'librte-mempool-ring[0-9]*')"
    fi
    find_python >/dev/null || install_packages python3.11-venv || true # Ubuntu 22.04
    if [ $extra = dev ]; then
        install_packages curl "${vm_packages[@]}"
        # Ubuntu packages neither of these. Their tests then skip.
        ! grep -qx ID=debian /etc/os-release || install_packages chromium vagrant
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
    "$venv/bin/pip" install --quiet --editable ".[$extra]" >&2
    echo "$stamp $extra" >"$venv/.installed"
fi
