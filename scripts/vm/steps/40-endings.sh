# shellcheck shell=sh disable=SC2154 # lib.sh sets $pid and $dev.
# A forced detach and a killed server. Neither may leave I/O waiting.
#
# programs: mkfs.ext4
# modules: nbd ext4

flashemu create a.img --size 64MiB
serve a a.img --attach=nbd
mkfs.ext4 -q "$dev"
mount -t ext4 "$dev" /mnt
kill -INT "$pid"
eventually grep -q "$dev is mounted on /mnt" a.log
echo cached >/mnt/file
kill -INT "$pid"
wait "$pid"
refused dd if="$dev" of=/dev/null bs=4k count=1 iflag=direct
umount /mnt
eventually is_free "$dev"

serve a a.img --attach=nbd
mount -t ext4 "$dev" /mnt
[ "$(cat /mnt/file)" = cached ]
umount /mnt

# The guard fails a request that was in flight, and frees the device.
in_flight() { [ "$(attribute "$dev" inflight | tr -d ' ')" != 00 ]; }
start_stuck_write() {
	kill -STOP "$pid"
	rm -f failed
	(dd if=/dev/zero of="$dev" bs=4k count=1 seek=9000 oflag=direct || touch failed) &
	eventually in_flight
}
start_stuck_write
kill -KILL "$pid"
eventually test -e failed
eventually is_free "$dev"

# With the guard killed too, flashemu detach does both.
kill_with_guard() {
	# shellcheck disable=SC2046 # One word a process.
	kill -KILL $(cat /proc/"$pid"/task/*/children) "$pid"
	refused wait "$pid"
}
serve a a.img --attach=nbd
start_stuck_write
kill_with_guard
flashemu detach | grep "released $dev"
eventually test -e failed
is_free "$dev"

# So does the next start.
serve a a.img --attach=nbd
kill_with_guard
refused dd if="$dev" of=/dev/null bs=4k count=1 iflag=direct
serve a a.img --attach=nbd
grep "released $dev" a.log
stop "$pid"
is_free "$dev"
