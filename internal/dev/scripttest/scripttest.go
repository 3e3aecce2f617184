// Package scripttest runs a package's command-line tests: the testscript files
// in its testdata folder. It adds two commands to the script language:
//
//	status N COMMAND...     run COMMAND, which must end with exit status N
//	json PATH OP VALUE      compare a value in the last standard output
//
// PATH is like read.latency_us.mean or members.0.state. OP is ==, !=, < or >, or
// like ~5% for equal within five percent.
package scripttest

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"flashemu/internal/base/units"
)

// Run runs every script in testdata.
func Run(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:  "testdata",
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"status": status, "json": compare},
		Setup: func(env *testscript.Env) error {
			env.Setenv("XDG_RUNTIME_DIR", env.WorkDir)
			return nil
		},
	})
}

func status(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) < 2 {
		ts.Fatalf("usage: status N COMMAND...")
	}
	got := 0
	var exit *exec.ExitError
	if err := ts.Exec(args[1], args[2:]...); errors.As(err, &exit) {
		got = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(got) != args[0] {
		ts.Fatalf("exit status %d, want %s", got, args[0])
	}
}

func compare(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) != 3 {
		ts.Fatalf("usage: json PATH OP VALUE")
	}
	var value any
	ts.Check(json.Unmarshal([]byte(ts.ReadFile("stdout")), &value))
	for key := range strings.SplitSeq(args[0], ".") {
		if value = child(value, key); value == nil {
			ts.Fatalf("the output has no %s", args[0])
		}
	}
	ok, err := holds(value, args[1], args[2])
	if ts.Check(err); !ok {
		ts.Fatalf("%s is %v, want %s %s", args[0], value, args[1], args[2])
	}
}

func child(value any, key string) any {
	if object, ok := value.(map[string]any); ok {
		return object[key]
	}
	list, _ := value.([]any)
	if i, err := strconv.Atoi(key); err == nil && i >= 0 && i < len(list) {
		return list[i]
	}
	return nil
}

func holds(value any, op, text string) (bool, error) {
	got, isNumber := value.(float64)
	if !isNumber && (op == "==" || op == "!=") {
		return (fmt.Sprint(value) == text) == (op == "=="), nil
	}
	want, err := strconv.ParseFloat(text, 64)
	if err != nil || !isNumber {
		return false, fmt.Errorf("cannot compare %v with %s", value, text)
	}
	switch op {
	case "==", "!=":
		return (got == want) == (op == "=="), nil
	case "<":
		return got < want, nil
	case ">":
		return got > want, nil
	}
	tolerance, err := units.ParseFraction(strings.TrimPrefix(op, "~"))
	return math.Abs(got-want) <= tolerance*math.Abs(want), err
}
