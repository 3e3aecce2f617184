// Package resultfile reads results back. Files hold Documents, which are JSON
// objects or fio's text; those of flashemu, flashgauge and fio that describe a load
// give Runs; and a Peak is the run that stands for what a drive can do.
package resultfile

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"flashemu/internal/base/usage"
	"flashemu/internal/result"
)

// KindFio is the kind given to fio's output, and to the Runs made from it.
const KindFio = "fio"

// resultForms completes "holds no ...".
const resultForms = "result of flashgauge or flashemu (--json) or of fio (--output-format=json, normal or terse)"

// A Document is one result in a file.
type Document struct {
	// File is where it was read, and Source adds the line, for messages.
	File, Source string
	Kind         string
	Version      int
	// JSON is nil for fio's output and logs.
	JSON json.RawMessage
	Log  *Log

	line int
	fio  *fioOutput
	// unnamed marks one from a folder or archive, which may be left out if it is unsound.
	unnamed bool
}

func newDocument(file string, line int) Document {
	return Document{File: file, Source: fmt.Sprintf("%s:%d", file, line), line: line}
}

// split gives the results in a file's text. Text around them is skipped, as fio mixes
// its messages with its results.
func split(name string, text []byte) ([]Document, error) {
	if isLogName(name) {
		doc := newDocument(name, 1)
		log, err := parseLog(name, text)
		doc.Kind, doc.Log = KindFioLog, log
		return []Document{doc}, err
	}
	var docs []Document
	// fio can write one result in several formats at once. The first of these tells most.
	for _, format := range []func(string, []byte) ([]Document, error){splitJSON, splitNormal, splitTerse} {
		found, err := format(name, text)
		if err != nil {
			return nil, err
		}
		known := map[string]bool{}
		for _, d := range docs {
			if d.fio != nil {
				known[d.fio.fingerprint()] = true
			}
		}
		docs = append(docs, slices.DeleteFunc(found, func(d Document) bool { return d.fio != nil && known[d.fio.fingerprint()] })...)
	}
	if len(docs) == 0 {
		return nil, fmt.Errorf("%s holds no %s", name, resultForms)
	}
	slices.SortStableFunc(docs, func(a, b Document) int { return cmp.Compare(a.line, b.line) })
	return docs, nil
}

// appendDocument adds doc to a file's documents, or puts it in the place of the last
// if that was an earlier report of the same fio.
func appendDocument(docs []Document, doc Document) ([]Document, error) {
	if n := len(docs); n > 0 && doc.fio != nil && docs[n-1].fio != nil && doc.fio.supersedes(docs[n-1].fio) {
		docs = docs[:n-1]
	}
	if len(docs) == MaxDocuments {
		return nil, fmt.Errorf("%s holds more than the limit of %d results; split it", doc.File, MaxDocuments)
	}
	return append(docs, doc), nil
}

// excerpt is how many bytes of broken JSON a message quotes: enough for a key.
const excerpt = 32

var objectStart = regexp.MustCompile(`\{\s*"`)

func splitJSON(name string, text []byte) (docs []Document, err error) {
	line := 1
	advance := func(n int) {
		line += bytes.Count(text[:n], []byte("\n"))
		text = text[n:]
	}
	for at := objectStart.FindIndex(text); at != nil; at = objectStart.FindIndex(text) {
		advance(at[0])
		doc := newDocument(name, line)
		if err := json.NewDecoder(bytes.NewReader(text)).Decode(&doc.JSON); err != nil {
			if syntax := new(json.SyntaxError); errors.As(err, &syntax) {
				end := min(int(syntax.Offset), len(text))
				before := bytes.Join(bytes.Fields(text[max(end-excerpt, 0):end]), []byte(" "))
				advance(end)
				return nil, fmt.Errorf("%s:%d: broken JSON at the end of '%s': %w", name, line, printable(string(before)), err)
			}
			return nil, fmt.Errorf("%s: the JSON that starts here is cut short; was its writer still running?", doc.Source)
		}
		advance(len(doc.JSON))
		if err := doc.identify(); err != nil {
			return nil, err
		}
		if docs, err = appendDocument(docs, doc); err != nil {
			return nil, err
		}
	}
	return docs, nil
}

func (d *Document) identify() error {
	var head struct {
		Kind        string `json:"kind"`
		Version     int    `json:"format_version"`
		Fio         string `json:"fio version"`
		Read, Write json.RawMessage
	}
	if err := d.unmarshal(&head); err != nil {
		return err
	}
	d.Kind, d.Version = strings.ToLower(strings.TrimSpace(head.Kind)), head.Version
	switch {
	case head.Fio != "":
		return d.decodeFio()
	case d.Kind == KindFio || d.Kind == KindFioLog:
		return fmt.Errorf("%s: no program writes JSON of kind %q; give fio's own output", d.Source, d.Kind)
	case d.Kind == "" && (head.Read != nil || head.Write != nil):
		d.Kind = result.KindMeasure // Written by hand, or cut down with jq.
	}
	return nil
}

// Decode fills v from the document, unless its format is later than newest.
func (d Document) Decode(v any, newest int) error {
	if d.Version > newest {
		return usage.Errorf("%s: this %s result has format version %d, and this flashgauge reads up to %d; use a newer flashgauge",
			d.Source, d.Kind, d.Version, newest)
	}
	return usage.Wrap(d.unmarshal(v))
}

func (d Document) unmarshal(v any) error {
	err := json.Unmarshal(d.JSON, v)
	if wrong := new(json.UnmarshalTypeError); errors.As(err, &wrong) {
		hint := ""
		if wrong.Type.Kind() == reflect.Int || wrong.Type.Kind() == reflect.Int64 {
			hint = "; write a whole number, without a point or quotes"
		}
		return fmt.Errorf("%s: %s cannot be a JSON %s%s", d.Source, wrong.Field, wrong.Value, hint)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", d.Source, err)
	}
	return nil
}
