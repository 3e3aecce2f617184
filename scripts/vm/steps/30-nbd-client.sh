# shellcheck shell=sh disable=SC2154 # lib.sh sets $pid and $dev.
# The stock nbd-client, whose device flashemu must leave alone.
#
# programs: nbd-client
# modules: nbd

modprobe nbd
serve a --size 64MiB
nbd-client -unix a.nbd /dev/nbd0 -connections 2
head -c $((1 << 20)) /dev/urandom >data
dd if=data of=/dev/nbd0 bs=64k oflag=direct conv=fsync
cmp -n $((1 << 20)) data /dev/nbd0
blkdiscard /dev/nbd0
[ "$(counter a host_bytes_trimmed)" = $((64 << 20)) ]

kill -KILL "$pid"
flashemu detach
refused flashemu serve --size 64MiB --attach --device /dev/nbd0
grep 'is taken' refused.log
refused is_free /dev/nbd0
nbd-client -d /dev/nbd0
eventually is_free /dev/nbd0
