package emucmd

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"flashemu/internal/base/cmdline"
	"flashemu/internal/dev/scripttest"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"flashemu": func() { os.Exit(cmdline.Execute(Root())) }})
}

func TestScripts(t *testing.T) { scripttest.Run(t) }
