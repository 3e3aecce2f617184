package cmdline

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// StopSignals are those that ask a command to stop.
var StopSignals = []os.Signal{os.Interrupt, syscall.SIGTERM}

// Interruptible gives a context that ends at the first stop signal. The second
// one ends the process at once.
func Interruptible(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(cmd.Context(), StopSignals...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// Quote makes text one word of a shell command.
func Quote(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+=.,:/@%"
	if text != "" && strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
