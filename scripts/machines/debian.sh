# Functions that make a fresh Debian in the folder $root, and install miniorbit there.
# The VM test, the Vagrant box and the container test share them. They need root.
#   MINIORBIT_DEBIAN  the release: bookworm (Debian 12, the default) or trixie (Debian 13)

# Runs a command in that Debian. Its mounts and processes end with the command.
inside() {
    unshare --mount --pid --fork --kill-child bash -ec '
        mount --bind "$0" "$0"; mount -t proc proc "$0/proc"
        mount --rbind /dev "$0/dev"; mount --rbind /sys "$0/sys"
        cd "$0"; pivot_root . mnt; umount --lazy /mnt; cd /; exec "$@"' "$root" \
        env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LANG=C.UTF-8 \
        DEBIAN_FRONTEND=noninteractive PIP_NO_CACHE_DIR=1 PIP_CERT=/etc/ssl/host.crt \
        ${PIP_INDEX_URL:+"PIP_INDEX_URL=$PIP_INDEX_URL"} "$@"
}

make_debian() {
    echo "Making a minimal Debian" >&2
    mmdebstrap --quiet --variant=apt --include=mount --skip=cleanup/apt/lists --dpkgopt=force-unsafe-io \
        "${MINIORBIT_DEBIAN:-bookworm}" "$root"
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d" # start no service on this machine
    chmod +x "$root/usr/sbin/policy-rc.d"
    cp /etc/hosts /etc/resolv.conf "$root/etc/"
    install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/host.crt" # for pip to trust
}

# Copies the checkout, without what git ignores, to a folder. An environment there is kept.
copy_checkout() {
    mkdir -p "$1"
    find "$1" -mindepth 1 -maxdepth 1 ! -name '.venv*' -exec rm -rf {} +
    git -c safe.directory="$PWD" ls-files -z --cached --others --exclude-standard |
        tar -c --null --ignore-failed-read -T - | tar -x --no-same-owner -C "$1"
}

# Runs the calling script again under sudo, unless this is root already.
need_root() {
    [ "$(id -u)" = 0 ] ||
        exec sudo --preserve-env="$(compgen -e | grep ^MINIORBIT_ | paste -sd,)" "$script" "$@"
}

# Removes a folder when the script ends, however it ends.
remove_at_exit() {
    trap "rm -rf --one-file-system ${1@Q}" EXIT
}
