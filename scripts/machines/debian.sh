# Functions that make a fresh Debian in the folder $root, and install miniorbit there.
# The VM test, the Vagrant box and the container test share them. They need root.
#   MINIORBIT_DEBIAN  the release: bookworm (Debian 12, the default) or trixie (Debian 13)

# Runs a command in that Debian. Its mounts and processes end with the command. It gets a small /dev
# of its own and a read-only /sys, so that installing udev or systemd cannot change this machine's.
inside() {
    unshare --mount --pid --uts --ipc --fork --kill-child bash -ec '
        mount --bind "$0" "$0"; mount -t proc proc "$0/proc"
        mount --bind -o ro /sys "$0/sys"; mount -t tmpfs -o mode=755 tmpfs "$0/dev"
        mkdir "$0"/dev/{pts,net}; mkdir -m 1777 "$0/dev/shm"
        cp -a /dev/{null,zero,full,random,urandom,tty} "$0/dev"; ln -s /proc/self/fd "$0/dev/fd"
        ln -s fd/0 "$0/dev/stdin"; ln -s fd/1 "$0/dev/stdout"; ln -s fd/2 "$0/dev/stderr"
        [ ! -e /dev/net/tun ] || cp -a /dev/net/tun "$0/dev/net"
        mount -t devpts -o newinstance,ptmxmode=666 devpts "$0/dev/pts"; ln -s pts/ptmx "$0/dev/ptmx"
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
