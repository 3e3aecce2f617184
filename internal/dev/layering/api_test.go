package layering

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
)

const apiFile = "../../../api.txt"

var update = flag.Bool("update", false, "rewrite api.txt")

// What the public packages export is a promise, so a change to it must show in
// api.txt, and none of it may name a type that users cannot.
func TestTheAPIIsThePromisedOne(t *testing.T) {
	var lines []string
	for _, p := range publicPackages(t) {
		for _, line := range exported(p) {
			lines = append(lines, p.Path()+": "+line)
			if strings.Contains(line, "/internal/") {
				t.Errorf("%s names an internal type: %s", p.Path(), line)
			}
		}
	}
	if *update {
		if err := os.WriteFile(apiFile, []byte(strings.Join(lines, "\n")+"\n"), 0o666); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(apiFile)
	if err != nil {
		t.Fatal(err)
	}
	promised := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range promised {
		if !slices.Contains(lines, line) {
			t.Errorf("promised, and gone or changed: %s", line)
		}
	}
	for _, line := range lines {
		if !slices.Contains(promised, line) {
			t.Errorf("not in api.txt: %s; unexport it, or promise it with 'go test ./internal/dev/layering -update'", line)
		}
	}
}

// publicPackages gives every package that another module can import.
func publicPackages(t *testing.T) (packages []*types.Package) {
	paths := slices.DeleteFunc(goList(t, `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "flashemu/..."),
		func(path string) bool { return strings.Contains(path, "/internal/") })
	compiled := map[string]string{}
	for _, line := range goList(t, "{{.ImportPath}} {{.Export}}", append([]string{"-export"}, paths...)...) {
		path, file, _ := strings.Cut(line, " ")
		compiled[path] = file
	}
	from := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	for _, path := range paths {
		p, err := from.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		packages = append(packages, p)
	}
	return packages
}

// exported gives a line for each name that p exports.
func exported(p *types.Package) (lines []string) {
	own := types.RelativeTo(p)
	for _, name := range p.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch o := p.Scope().Lookup(name).(type) {
		case *types.Const:
			lines = append(lines, types.ObjectString(o, own)+" = "+o.Val().String())
		case *types.TypeName:
			lines = append(lines, describe(o, own)...)
		default:
			lines = append(lines, types.ObjectString(o, own))
		}
	}
	return lines
}

// describe lists a type with its exported fields and methods, promoted or not.
func describe(o *types.TypeName, own types.Qualifier) []string {
	lines := []string{types.ObjectString(o, own)}
	if s, ok := o.Type().Underlying().(*types.Struct); ok && !o.IsAlias() {
		lines = append([]string{"type " + o.Name() + " struct"}, fields(o.Name(), s, own)...)
	}
	ofValue := types.NewMethodSet(o.Type())
	for m := range types.NewMethodSet(types.NewPointer(o.Type())).Methods() {
		if name, receiver := m.Obj().Name(), o.Name(); token.IsExported(name) {
			if ofValue.Lookup(nil, name) == nil {
				receiver = "*" + receiver
			}
			lines = append(lines, fmt.Sprintf("func (%s) %s%s", receiver, name, strings.TrimPrefix(types.TypeString(m.Type(), own), "func")))
		}
	}
	return lines
}

func fields(owner string, s *types.Struct, own types.Qualifier) (lines []string) {
	for f := range s.Fields() {
		inner := f.Type()
		if p, ok := inner.(*types.Pointer); ok {
			inner = p.Elem()
		}
		if f.Exported() {
			lines = append(lines, fmt.Sprintf("field %s.%s %s", owner, f.Name(), types.TypeString(f.Type(), own)))
		} else if s, ok := inner.Underlying().(*types.Struct); ok && f.Embedded() {
			lines = append(lines, fields(owner, s, own)...)
		}
	}
	return lines
}
