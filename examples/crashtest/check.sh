#!/bin/sh
# Every order that was acknowledged before the power cut must be whole.
while read -r n; do
	grep -qx "order $n" "$FLASHEMU_MOUNT/$n" || { echo "order $n is lost" && exit 1; }
done
