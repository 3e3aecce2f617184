package textfile

import (
	"bytes"
	"fmt"
	"unicode"
	"unicode/utf8"
)

// Explain says why a line, counted from 1, may have failed to parse, if the cause
// is one that code pages, word processors and web pages bring. Otherwise it gives usual.
func Explain(text []byte, line int, usual string) string {
	lines := bytes.Split(text, []byte("\n"))
	if line < 1 || line > len(lines) {
		return usual
	}
	at := lines[line-1]
	if !utf8.Valid(at) {
		return "the line has bytes that are not UTF-8; save the file in that encoding"
	}
	if bytes.HasPrefix(bytes.TrimSpace(at), []byte("```")) {
		return "remove the Markdown fence"
	}
	code, _, _ := bytes.Cut(at, []byte("#"))
	for _, r := range string(code) {
		switch {
		case r > unicode.MaxASCII && unicode.In(r, unicode.Z, unicode.Cf):
			return fmt.Sprintf("the line has the invisible character %U; type it again with plain spaces", r)
		case unicode.In(r, unicode.Pi, unicode.Pf):
			return fmt.Sprintf(`the line has the curly quote %c; use a plain "`, r)
		}
	}
	return usual
}
