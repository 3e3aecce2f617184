# shellcheck shell=sh disable=SC2034 # The steps use these variables.
# Functions for the guest's steps, which run under sh -eu with BusyBox's tools.
# A step leaves no server, mount or device behind.
#
# programs: jq

fail() {
	echo "$*" >&2
	exit 1
}

# refused COMMAND... must fail. Its output goes to refused.log.
refused() {
	if "$@" >refused.log 2>&1; then fail "$* should have failed"; fi
}

# eventually COMMAND... waits until it succeeds, for well under the NBD timeout.
eventually() {
	deadline=$(($(date +%s) + 120))
	until "$@"; do
		[ "$(date +%s)" -lt "$deadline" ] || fail "gave up waiting for: $*"
		sleep 0.1
	done
}

# serve NAME ARG... starts a server with NAME.nbd, NAME.ctl and NAME.log, and
# sets $pid and, with --attach, $dev.
serve() {
	name=$1
	shift
	rm -f "$name.ready"
	mkfifo "$name.ready"
	flashemu serve --json --socket "$PWD/$name.nbd" --control "$PWD/$name.ctl" "$@" >"$name.ready" 2>"$name.log" &
	pid=$!
	read -r ready <"$name.ready" || fail "$name did not start"
	dev=$(echo "$ready" | sed -n 's/.*"device":"\([^"]*\)".*/\1/p')
}

# stop PID ends a server, which must end cleanly.
stop() {
	kill -TERM "$1"
	wait "$1"
}

# counter NAME KEY prints a figure of a running server.
counter() {
	flashemu stat --json "$1.ctl" >stat.json
	jq -e ".$2" stat.json
}

# attribute DEVICE NAME prints one of a device's files in sysfs.
attribute() { cat "/sys/block/${1#/dev/}/$2"; }

# is_free DEVICE holds if nothing is attached to it.
is_free() { [ ! -e "/sys/block/${1#/dev/}/pid" ] && [ ! -e "/sys/block/${1#/dev/}/loop" ]; }

# ask_host WORD has the host do something to its drive, and does not wait. See host.sh.
ask_host() { echo "host: $1" >/dev/ttyS1; }
