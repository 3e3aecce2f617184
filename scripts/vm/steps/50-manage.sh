# shellcheck shell=sh disable=SC2154 # lib.sh sets $pid and $dev.
# Mounted file systems follow their drive on /dev/nbd0: f2fs by a balloon and then
# by the elastic volume, and btrfs by a resize of the device itself.
#
# programs: mkfs.f2fs fsck.f2fs mkfs.btrfs btrfs
# modules: nbd f2fs btrfs crc32c_generic

available() { df -k /mnt | awk 'NR == 2 { print $4 }'; }
head -c $((1 << 20)) /dev/urandom >data

flashemu create f2fs.img --size 128MiB --set ftl.capacity=variant --set wear.endurance=3
serve f2fs f2fs.img --attach=nbd --timing off
mkfs.f2fs -q "$dev"
mount -t f2fs -o nodiscard "$dev" /mnt
cp data /mnt/before
fresh=$(available)
flashemu manage f2fs.ctl --size 120MiB --json | jq -e '.way == "reserve" and .limit_bytes == 120 * 1048576'
flashemu manage f2fs.ctl --way remap --ahead 12% --keep-free 12MiB >manage.log 2>&1 &
manager=$!
eventually grep -q remap manage.log
flashemu age f2fs.ctl --until worn-out --json >aged.json 2>age.log
jq -e '.variant.next_capacity_bytes <= 96 * 1048576 and .volume.drive_bytes <= 98 * 1048576' aged.json
[ $((fresh - $(available))) -ge $((30 << 10)) ]
cp data /mnt/after
stop "$manager"
umount /mnt
stop "$pid"

serve f2fs f2fs.img --attach=nbd --timing off
fsck.f2fs -f --dry-run "$dev"
mount -t f2fs "$dev" /mnt
cmp data /mnt/before
cmp data /mnt/after
flashemu manage f2fs.ctl --once --ahead 0% --json | jq -e '.way == "remap" and .balloon_bytes >= 30 * 1048576'
umount /mnt
stop "$pid"

# An f2fs that is smaller than its drive, on large mapping units, takes no more than its limit.
serve small --size 256MiB --set ftl.capacity=variant --set geometry.page_size=16KiB --set geometry.channels=2 --attach=nbd --timing off
mkfs.f2fs -q "$dev" $((96 << 11))
mount -t f2fs -o nodiscard "$dev" /mnt
flashemu manage small.ctl --once --json | jq -e '.limit_bytes == 96 * 1048576 and .balloon_bytes == 0'
flashemu manage small.ctl --size 80MiB
refused dd if=/dev/zero of=/mnt/filler bs=1M
umount /mnt
[ "$(counter small variant.in_use_bytes)" -le $((80 << 20)) ]
stop "$pid"

serve btrfs --size 512MiB --set ftl.capacity=variant --attach=nbd --timing off
mkfs.btrfs -q "$dev"
mount -t btrfs "$dev" /mnt
cp data /mnt/before
flashemu manage btrfs.ctl --size 384MiB
[ "$(attribute "$dev" size)" -eq $((384 << 11)) ]
cp data /mnt/after
umount /mnt
btrfs check --check-data-csum "$dev"
mount -t btrfs -o ro "$dev" /mnt
cmp data /mnt/before
cmp data /mnt/after
umount /mnt
stop "$pid"
is_free "$dev"
