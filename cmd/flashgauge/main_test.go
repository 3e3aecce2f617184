package main

import (
	"errors"
	"os/exec"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"flashgauge": main}) }

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:  "testdata",
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"refuses": refuses},
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", "atexit_sleep_ms=0") // Otherwise every command waits a second.
			return nil
		},
	})
}

// refuses is the script command "refuses ARGS...": flashgauge must end with
// status 2 and print no result. Its message is left for a stderr command.
func refuses(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec("flashgauge", args...)
	if exit := new(exec.ExitError); !errors.As(err, &exit) || exit.ExitCode() != 2 || ts.ReadFile("stdout") != "" {
		ts.Fatalf("want status 2 and no output; got %v", err)
	}
}
