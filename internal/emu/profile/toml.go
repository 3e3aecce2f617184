package profile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"flashemu/internal/base/textfile"
)

// formatVersion is the version of the profile format. A file without one is of
// version 1.
const formatVersion = 1

// An entry is one key of a file, in lower case, with its value as text.
type entry struct {
	key, value string
	line       int
}

// parse lays a file's settings over those of its base.
func parse(file string, text []byte) (*Profile, error) {
	entries, err := readEntries(file, text)
	if err != nil {
		return nil, err
	}
	if len(entries) == 0 {
		return nil, fmt.Errorf("%s holds no settings; 'flashemu profiles %s' prints a profile to start from", file, Default)
	}
	p, err := newBase(file, text, entries)
	if err != nil {
		return nil, err
	}
	p.layer++
	p.Name, p.Description = strings.ToValidUTF8(stem(file), "?"), ""
	keys := p.keys()
	for _, e := range entries {
		if e.key == "format_version" || e.key == "base" {
			continue
		}
		if err := p.setAmong(keys, e.key, e.value, fmt.Sprintf("%s:%d", file, e.line)); err != nil {
			return nil, err
		}
	}
	return p, nil
}

// newBase checks a file's version, and gives the profile that it is based on.
func newBase(file string, text []byte, entries []entry) (*Profile, error) {
	if root, _ := Builtin(Default); bytes.Equal(text, root) {
		return &Profile{origins: map[string]origin{}}, nil
	}
	base := Default
	for _, e := range entries {
		switch _, isBuiltin := Builtin(e.value); {
		case e.key == "format_version" && e.value != strconv.Itoa(formatVersion):
			return nil, fmt.Errorf("%s:%d: format_version = %s is not one that this build reads; it reads %d", file, e.line, e.value, formatVersion)
		case e.key == "base" && !isBuiltin:
			return nil, fmt.Errorf("%s:%d: base = %q is not a built-in drive (%s)", file, e.line, e.value, strings.Join(Names(), ", "))
		case e.key == "base":
			base = e.value
		}
	}
	return find(base)
}

// readEntries flattens a TOML file, in order of lines.
func readEntries(file string, text []byte) ([]entry, error) {
	var tree map[string]any
	if err := toml.Unmarshal(text, &tree); err != nil {
		var syntax *toml.DecodeError
		if errors.As(err, &syntax) {
			line, _ := syntax.Position()
			hint := textfile.Explain(text, line, `a value with a unit needs quotes, like "50us"`)
			return nil, fmt.Errorf("%s:%d: not valid TOML (%s): %w", file, line, hint, err)
		}
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	entries := flatten("", tree, 0, keyLines(text))
	slices.SortFunc(entries, func(a, b entry) int {
		if a.line != b.line {
			return a.line - b.line
		}
		return strings.Compare(a.key, b.key)
	})
	seen := make(map[string]bool)
	for i := range entries {
		e := &entries[i]
		if e.key = strings.ToLower(e.key); seen[e.key] {
			return nil, fmt.Errorf("%s:%d: %s is set twice, in different letter case", file, e.line, e.key)
		}
		seen[e.key] = true
	}
	return entries, nil
}

// flatten lists a table's keys. A key of an inline table has its table's line.
// No setting lies deeper than one table, so deeper ones are left whole.
func flatten(prefix string, table map[string]any, line int, lines map[string]int) (entries []entry) {
	for name, value := range table {
		key := prefix + name
		at := max(line, lines[key])
		if inner, ok := value.(map[string]any); ok && prefix == "" {
			entries = append(entries, flatten(key+".", inner, at, lines)...)
		} else {
			entries = append(entries, entry{key, asText(value), at})
		}
	}
	return entries
}

func asText(value any) string {
	list, ok := value.([]any)
	if !ok {
		return fmt.Sprint(value)
	}
	items := make([]string, len(list))
	for i, item := range list {
		items[i] = fmt.Sprint(item)
	}
	return strings.Join(items, ",")
}

// keyLines gives the line of each key and table of valid TOML.
func keyLines(text []byte) map[string]int {
	lines := make(map[string]int)
	var parser unstable.Parser
	var table []string
	for parser.Reset(text); parser.NextExpression(); {
		node := parser.Expression()
		var path []string
		if node.Kind == unstable.KeyValue {
			path = slices.Clone(table)
		}
		line := 0
		for parts := node.Key(); parts.Next(); {
			path = append(path, string(parts.Node().Data))
			if line == 0 {
				line = parser.Shape(parts.Node().Raw).Start.Line
			}
		}
		if node.Kind != unstable.KeyValue {
			table = path
		}
		lines[strings.Join(path[:min(len(path), 2)], ".")] = line
	}
	return lines
}

// TOML writes every setting, so that the text means the same drive whatever
// becomes of the built-in ones.
func (p *Profile) TOML() []byte {
	out := fmt.Appendf(nil, "format_version = %d\n", formatVersion)
	section := ""
	for _, k := range p.keys() {
		table, name, dotted := strings.Cut(k.name, ".")
		if !dotted {
			name = table
		} else if table != section {
			out, section = fmt.Appendf(out, "\n[%s]\n", table), table
		}
		// JSON writes these types as TOML does. None of them can fail.
		value, _ := json.Marshal(k.value())
		out = fmt.Appendf(out, "%s = %s\n", name, value)
	}
	return out
}
