# shellcheck shell=bash disable=SC2154 # vm-test sets $work and $root.
# The host's half of the VM test: a drive that it serves to the guest over
# vhost-user, and what the guest may ask to have done to it.

flashemu() { XDG_RUNTIME_DIR=$work "$root/usr/bin/flashemu" "$@"; }

create_drive() { flashemu create "$work/drive" --size 128MiB >/dev/null 2>&1; }

# The server's number is in a file, as a pipeline's subshell may start another.
start_server() {
	rm -f "$work/ready"
	mkfifo "$work/ready"
	XDG_RUNTIME_DIR=$work "$root/usr/bin/flashemu" serve "$work/drive" --json --vhost-user "$work/vhost" \
		</dev/null >"$work/ready" 2>>"$work/server.log" &
	echo $! >"$work/server.pid"
	disown
	read -r _ <"$work/ready" || die "the host's drive did not start: $(<"$work/server.log")"
}

# stop_server returns once it has let go of its image.
stop_server() {
	[[ -s $work/server.pid ]] || return 0
	kill -KILL "$(<"$work/server.pid")" 2>/dev/null || true
	: >"$work/server.pid"
	flock "$work/drive" true
}

# obey_guest copies the guest's output, and acts on the lines of its ask_host.
obey_guest() {
	local line
	while IFS= read -r line; do
		case $line in
		"host: slow") flashemu ctl "$work/drive" fault slow 500 >/dev/null ;;
		"host: crash") stop_server && start_server ;;
		"host: shrink") flashemu ctl "$work/drive" shrink 96MiB >/dev/null ;;
		*) echo "$line" ;;
		esac
	done 2>>"$work/server.log"
}
