package emucmd

import (
	"fmt"
	"io"

	"flashemu/internal/base/usage"
	"flashemu/internal/emu/control"
)

var checkpointVerb = ctlVerb{
	name: control.Checkpoint.Name,
	help: "checkpoint\tprint a token for the present contents; needs memory.cache_size",
	run: func(c ctlCall) error {
		if len(c.args) > 0 {
			return usage.Errorf("checkpoint takes no argument; it prints the token to give to rollback")
		}
		return ask(c, control.Checkpoint, control.None{}, func(w io.Writer, taken control.Token) { fmt.Fprintln(w, taken.Token) })
	},
}

var rollbackVerb = ctlVerb{
	name: control.Rollback.Name,
	help: "rollback TOKEN\tgo back to a checkpoint, and expire later ones; unmount first",
	run: func(c ctlCall) error {
		if len(c.args) != 1 {
			return usage.Errorf("write it as: rollback TOKEN, with a token that checkpoint printed; 'flashemu stat --json' lists them")
		}
		return ask(c, control.Rollback, control.Token{Token: c.args[0]}, func(w io.Writer, to control.Token) {
			fmt.Fprintln(w, "rolled back to", to.Token)
		})
	},
}
