package emucmd

import (
	"fmt"
	"io"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
)

var checkpointVerb = ctlVerb{
	name: "checkpoint",
	help: "checkpoint\tprint a token for the present contents; needs memory.cache_size",
	run: func(c ctlCall) error {
		if len(c.args) > 0 {
			return usage.Errorf("checkpoint takes no argument; it prints the token to give to rollback")
		}
		var taken control.Checkpoint
		if err := c.call("checkpoint", struct{}{}, &taken); err != nil {
			return err
		}
		return cmdline.Print(c.cmd, taken, func(w io.Writer) { fmt.Fprintln(w, taken.Token) })
	},
}

var rollbackVerb = ctlVerb{
	name: "rollback",
	help: "rollback TOKEN\tgo back to a checkpoint, and expire later ones; unmount first",
	run: func(c ctlCall) error {
		if len(c.args) != 1 {
			return usage.Errorf("write it as: rollback TOKEN, with a token that checkpoint printed; 'flashemu stat --json' lists them")
		}
		to := control.Checkpoint{Token: c.args[0]}
		if err := c.call("rollback", to, &to); err != nil {
			return err
		}
		return cmdline.Print(c.cmd, to, func(w io.Writer) { fmt.Fprintln(w, "rolled back to", to.Token) })
	},
}
