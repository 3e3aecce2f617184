# shellcheck shell=sh
# Stock QEMU's vhost-user-blk on the host's drive: ext4 with fio's verification on
# two queues, discard and write-zeroes, a server that is killed with requests in
# flight, and a resize.
#
# programs: fio mkfs.ext4 e2fsck blkdiscard
# modules: virtio_pci virtio_blk ext4 crc32c_generic

modprobe -a virtio_pci virtio_blk
eventually test -b /dev/vda
[ "$(blockdev --getsize64 /dev/vda)" = $((128 << 20)) ]
[ "$(attribute vda serial)" = flashemu ]
[ "$(attribute vda queue/write_cache)" = "write back" ]
[ -d /sys/block/vda/mq/1 ]
# Indirect descriptors and event indexes are bits 28 and 29.
[ "$(attribute vda device/features | cut -c29-30)" = 11 ]

dd if=/dev/urandom of=/dev/vda bs=1M seek=100 count=2 oflag=direct
refused cmp -s -n 1048576 /dev/vda /dev/zero $((100 << 20))
/usr/bin/blkdiscard -f -o 100M -l 1M /dev/vda
/usr/bin/blkdiscard -f -z -o 101M -l 1M /dev/vda
cmp -n $((2 << 20)) /dev/vda /dev/zero $((100 << 20))
/usr/bin/blkdiscard -f -o 96M /dev/vda

mkfs.ext4 -q /dev/vda 96M
mount -t ext4 /dev/vda /mnt
verified() {
	fio --thread --directory=/mnt --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --bsrange=4k-256k --size=16m \
		--verify=crc32c --end_fsync=1 --name=a --cpus_allowed=0 --name=b --cpus_allowed=1 "$@"
}
# Slowed, the drive is sure to have requests when it is killed. The next has no fault.
ask_host slow
verified &
busy() { [ "$(awk '{ print $2 }' /sys/block/vda/inflight)" -ge 16 ]; }
eventually busy
ask_host crash
wait $!

ask_host shrink
shrunk() { [ "$(blockdev --getsize64 /dev/vda)" = $((96 << 20)) ]; }
eventually shrunk
umount /mnt
e2fsck -fn /dev/vda
mount -t ext4 /dev/vda /mnt
verified --verify_only
umount /mnt
