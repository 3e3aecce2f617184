# shellcheck shell=bash
# What the examples share: a drive that is attached, and released however the
# script ends.

PATH=$PATH:/usr/sbin:/sbin
# FLASHEMU names the program, as sudo resets PATH.
flashemu=${FLASHEMU:-flashemu}

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# need PROGRAM:PACKAGE...
need() {
	local tool
	((EUID == 0)) || die "attaching a block device needs root; run it with sudo"
	type -P "$flashemu" >/dev/null || die "cannot find $flashemu; set FLASHEMU to its path"
	for tool in jq:jq "$@"; do
		type -P "${tool%:*}" >/dev/null || die "${tool%:*} is missing; install the package ${tool#*:}"
	done
}

# attach ARG... serves a drive, and sets $device, $control and $work, a
# temporary folder.
attach() {
	local ready
	work=$(mktemp -d)
	control=$work/ctl
	trap release EXIT
	mkfifo "$work/ready"
	# Its own session keeps Ctrl-C from the server, which must outlast the mount.
	setsid "$flashemu" serve --attach --json --socket "$work/nbd" --control "$control" "$@" >"$work/ready" &
	server=$!
	read -r ready <"$work/ready" || die "the drive did not start"
	# shellcheck disable=SC2034 # For the caller.
	device=$(jq -r .device <<<"$ready")
}

release() {
	if mountpoint -q "$work/mnt"; then umount "$work/mnt"; fi
	if kill "$server" 2>/dev/null; then wait "$server"; fi
	rm -rf --one-file-system "$work"
}
