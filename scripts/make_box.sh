#!/usr/bin/env bash
# Builds the Vagrant box for libvirt from Debian's packages, with miniorbit's dependencies in it.
# Needs root, on Debian or Ubuntu for x86-64. The Vagrantfile looks for the default FILE.
#   scripts/make_box.sh [FILE]    (default: .vagrant/miniorbit.box in the checkout)
set -euo pipefail
script=$(realpath "$0")
checkout=$(realpath "$(dirname "$script")/..")
box=$(realpath -m "${1:-$checkout/.vagrant/miniorbit.box}")
mkdir -p "$(dirname "$box")" # before sudo, since Vagrant must be able to write there too
cd "$checkout"
. scripts/machines/debian.sh
need_root "$box"
scripts/setup.sh --vm
work=$(mktemp -d)
remove_at_exit "$work"
root=$work/root
DISK_GB=20 BOOT_MB=128

make_debian
echo "Installing the system and miniorbit" >&2
copy_checkout "$root/vagrant"
inside MINIORBIT_VENV=/opt/miniorbit /vagrant/scripts/setup.sh
ssh-keygen -q -t ed25519 -N '' -C miniorbit -f "$work/key"
# The user `vagrant` gets the number of the checkout's owner, and so may write to the shared folder.
owner=$(stat -c %u .)
inside KEY="$(cat "$work/key.pub")" OWNER=$((owner < 1000 ? 1000 : owner)) bash -e >/dev/null <<'SYSTEM'
add() { apt-get install -y -qq --no-install-recommends "$@" </dev/null; }
mkdir -p /etc/initramfs-tools/conf.d
echo MODULES=list >/etc/initramfs-tools/conf.d/small
add initramfs-tools zstd systemd-sysv udev openssh-server sudo less nano \
    syslinux syslinux-common dosfstools mtools fdisk
printf '%s\n' virtio_pci virtio_blk >>/etc/initramfs-tools/modules
add linux-image-cloud-amd64
apt-mark hold linux-image-cloud-amd64 # the boot partition holds a copy of this kernel
useradd --create-home --shell /bin/bash --uid "$OWNER" --password '*' vagrant
install -d -m 700 -o vagrant /home/vagrant/.ssh
echo "$KEY" >/home/vagrant/.ssh/authorized_keys
echo 'vagrant ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/vagrant
chown -R vagrant /opt/miniorbit /home/vagrant
echo miniorbit >/etc/hostname
echo '/dev/vda2 / ext4 defaults 0 0' >/etc/fstab
printf '[Match]\nName=en*\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/dhcp.network
systemctl --quiet enable systemd-networkd
add systemd-resolved # last, since it takes over /etc/resolv.conf
echo '127.0.0.1 localhost miniorbit' >/etc/hosts
apt-get clean
find /vagrant -mindepth 1 -delete
rm /usr/sbin/policy-rc.d
SYSTEM

echo "Making the disk" >&2 # a FAT partition with the boot loader and the kernel, and then the system
inside DISK_GB=$DISK_GB BOOT_MB=$BOOT_MB bash -e >/dev/null <<'DISK'
truncate -s "${DISK_GB}G" /disk
printf '1MiB,%sMiB,e,*\n,,L\n' "$BOOT_MB" | sfdisk --quiet /disk
dd if=/usr/lib/syslinux/mbr/mbr.bin of=/disk conv=notrunc status=none
mkfs.vfat -C -F 16 -h 2048 /boot.img $((BOOT_MB * 1024))
printf 'default linux\nlabel linux\nlinux vmlinuz\ninitrd initrd.img\nappend %s\n' \
    'root=/dev/vda2 rw console=ttyS0 quiet' >/tmp/syslinux.cfg
mcopy -i /boot.img /vmlinuz /initrd.img /tmp/syslinux.cfg ::
syslinux --install /boot.img
dd if=/boot.img of=/disk bs=1M seek=1 conv=notrunc status=none
rm /boot.img /tmp/syslinux.cfg /etc/ssl/host.crt
DISK
mv "$root/disk" "$work/disk"
mke2fs -q -t ext4 -E "offset=$(((1 + BOOT_MB) << 20)),nodiscard" -d "$root" "$work/disk" \
    "$((DISK_GB * 1024 - 1 - BOOT_MB))M"
qemu-img convert -f raw -O qcow2 "$work/disk" "$work/box.img"
echo "{\"provider\": \"libvirt\", \"format\": \"qcow2\", \"virtual_size\": $DISK_GB}" >"$work/metadata.json"
echo 'Vagrant.configure("2") { |c| c.ssh.private_key_path = File.expand_path("key", __dir__) }' \
    >"$work/Vagrantfile"
(umask 077 && tar -c -f "$box.partial" -C "$work" metadata.json Vagrantfile key box.img)
chown --reference="$(dirname "$box")" "$box.partial"
mv "$box.partial" "$box"
echo "The box is $box. Now: vagrant up --provider libvirt"
