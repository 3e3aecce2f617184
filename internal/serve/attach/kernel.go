package attach

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const modprobeTimeout = 30 * time.Second

// modprobe tries to load a module, and says how that went.
func modprobe(module string) string {
	program, err := exec.LookPath("modprobe")
	if err != nil {
		program = "/sbin/modprobe" // Often missing from the PATH of a user's shell.
	}
	ctx, cancel := context.WithTimeout(context.Background(), modprobeTimeout)
	defer cancel()
	out, err := exec.CommandContext(ctx, program, module).CombinedOutput()
	switch text := strings.Join(strings.Fields(string(out)), " "); {
	case err == nil:
		return "even after modprobe " + module
	case errors.Is(err, fs.ErrNotExist):
		return "modprobe is not installed"
	case text != "":
		return text
	}
	return "modprobe: " + err.Error()
}

// privileged reports whether this process has CAP_SYS_ADMIN.
func privileged() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0
}

// withPrivilegeHint explains a refusal that comes in spite of CAP_SYS_ADMIN.
func withPrivilegeHint(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; this needs the host's root, so start a container with --privileged and no user namespace", err)
	}
	return err
}
