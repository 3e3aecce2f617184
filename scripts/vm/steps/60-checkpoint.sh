# shellcheck shell=sh disable=SC2154 # lib.sh sets $pid and $dev.
# A checkpoint has what a covered file system on device-mapper had only cached.
#
# programs: dmsetup mkfs.ext4
# modules: nbd dm_mod ext4 crc32c_generic

stack() {
	dmsetup create --noudevsync upper --table "0 65536 linear $dev 2048"
	dmsetup mknodes upper
}

serve memory --size 64MiB --set memory.cache_size=4MiB --attach=nbd --timing off
stack
mkfs.ext4 -q /dev/mapper/upper
mount -t ext4 /dev/mapper/upper /mnt
echo cached >/mnt/note
mount -t tmpfs cover /mnt
token=$(flashemu ctl memory.ctl checkpoint)
umount /mnt
umount /mnt
dmsetup remove --noudevsync upper

flashemu ctl memory.ctl rollback "$token"
stack
mount -t ext4 /dev/mapper/upper /mnt
[ "$(cat /mnt/note)" = cached ]
umount /mnt
dmsetup remove --noudevsync upper
stop "$pid"
is_free "$dev"
