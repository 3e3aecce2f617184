# shellcheck shell=sh disable=SC2154 # lib.sh sets $pid and $dev.
# The built-in attach: the device's settings, fio with verification, discard,
# two drives at once, a resize, a clean detach, and a worn-out drive.
#
# programs: fio
# modules: nbd

[ ! -d /sys/module/nbd ]
serve a --size 64MiB --attach
a=$pid
[ "$dev" = /dev/nbd0 ]
grep -q 'through nbd' a.log
[ "$(blockdev --getsize64 "$dev")" = $((64 << 20)) ]
[ "$(attribute "$dev" queue/logical_block_size)" = 512 ]
[ "$(attribute "$dev" queue/rotational)" = 0 ]
[ "$(attribute "$dev" queue/write_cache)" = "write back" ]
[ "$(attribute "$dev" queue/fua)" = 1 ]
[ "$(attribute "$dev" queue/io_timeout)" = 300000 ]
attribute "$dev" queue/scheduler | grep -F '[none]'

# Every thread has PF_MEMALLOC_NOIO, which PR_SET_IO_FLUSHER sets.
cut -d' ' -f9 /proc/"$a"/task/*/stat | while read -r flags; do [ $((flags & 0x80000)) != 0 ]; done

serve b --size 32MiB --attach --block-size 4096
b=$pid
[ "$dev" = /dev/nbd1 ]
[ "$(attribute "$dev" queue/logical_block_size)" = 4096 ]

fio --thread --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --verify=crc32c --end_fsync=1 \
	--name=a --filename=/dev/nbd0 --bsrange=512-128k --size=16m \
	--name=b --filename=/dev/nbd1 --bs=4k --size=2m
[ "$(counter b host_bytes_written)" = $((2 << 20)) ]
# Those replies left early, by what the kernel's path was measured to add.
[ "$(counter b serving.compensate)" = '"auto"' ]
[ "$(counter b 'serving.lead_seconds > 0')" = true ]
refused grep 'cannot time' a.log b.log

blkdiscard -l $((1 << 20)) /dev/nbd1
[ "$(counter b host_bytes_trimmed)" = $((1 << 20)) ]
cmp -n $((1 << 20)) /dev/nbd1 /dev/zero
refused cmp -n $((1 << 20)) /dev/nbd0 /dev/zero

flashemu ctl b.ctl shrink 16MiB
[ "$(blockdev --getsize64 /dev/nbd1)" = $((16 << 20)) ]

stop "$a"
is_free /dev/nbd0
dd if=/dev/nbd1 of=/dev/null bs=4k count=1 iflag=direct
stop "$b"
is_free /dev/nbd1

flashemu create worn.img --size 64MiB --set wear.endurance=2
flashemu age worn.img --until worn-out
serve worn worn.img --attach
[ "$(attribute "$dev" ro)" = 1 ]
stop "$pid"
