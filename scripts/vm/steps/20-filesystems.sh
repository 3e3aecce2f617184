# shellcheck shell=sh disable=SC2154 # lib.sh sets $pid and $dev.
# File systems are made, filled, trimmed, detached, attached again and checked.
# Each is written through nbd and read back through loop.
#
# programs: mkfs.ext4 fsck.ext4 mkfs.f2fs fsck.f2fs
# modules: nbd loop fuse ext4 f2fs

head -c $((4 << 20)) /dev/urandom >data
for fs in ext4 f2fs; do
	flashemu create "$fs.img" --size 128MiB
	serve "$fs" "$fs.img" --attach=nbd
	"mkfs.$fs" -q "$dev"
	mount -t "$fs" -o nodiscard "$dev" /mnt
	cp data /mnt/kept
	cp data /mnt/deleted
	sync /mnt/deleted
	rm /mnt/deleted
	sync -f /mnt
	before=$(counter "$fs" host_bytes_trimmed)
	fstrim /mnt
	[ "$(counter "$fs" host_bytes_trimmed)" -ge $((before + (2 << 20))) ]
	umount /mnt
	stop "$pid"
	is_free "$dev"

	serve "$fs" "$fs.img" --attach=loop
	case $fs in
	ext4) fsck.ext4 -fn "$dev" ;;
	f2fs) fsck.f2fs -f --dry-run "$dev" ;;
	esac
	mount -t "$fs" -o ro "$dev" /mnt
	cmp data /mnt/kept
	umount /mnt
	stop "$pid"
	is_free "$dev"
done
