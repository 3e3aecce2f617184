package cmdline

import "runtime/debug"

// version is set by the linker in packaged builds.
var version string

// Version names this build: the packaged version, else the one that the Go
// tool took from version control, else "devel".
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
