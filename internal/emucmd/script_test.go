package emucmd

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"flashemu/internal/cli"
	"flashemu/internal/scripttest"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"flashemu": func() { os.Exit(cli.Execute(Root())) }})
}

func TestScripts(t *testing.T) { scripttest.Run(t) }
