// Package resultfile reads results back. A file holds Documents, which are
// JSON objects; those of flashemu, flashgauge and fio that describe a load give
// Runs; and a Peak is the run that stands for what a drive can do.
package resultfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"regexp"
	"strings"

	"flashemu/internal/base/textfile"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/result"
)

const (
	// MaxFileSize admits an hour of fio's json+ at a status a second.
	MaxFileSize = 256 * units.MiB
	// MaxDocuments bounds the JSON objects of one file, and the runs they hold.
	MaxDocuments = 100_000
)

// KindFio is the kind given to fio's output, and to the Runs made from it.
const KindFio = "fio"

// A Document is one JSON object of a file.
type Document struct {
	// File is where it was read, and Source adds the line, for messages.
	File, Source string
	Kind         string
	Version      int
	JSON         json.RawMessage
}

// Documents gives the JSON objects in the file at path, or in stdin if path is
// "-". Text around them is skipped, as fio mixes its messages with its JSON.
func Documents(path string, stdin io.Reader) ([]Document, error) {
	in := stdin
	if path == "-" {
		path = "standard input"
	} else {
		f, err := os.Open(path)
		if err != nil {
			return nil, usage.Wrap(err)
		}
		defer f.Close()
		in = f
	}
	text, err := textfile.ReadAll(in, MaxFileSize)
	if err != nil {
		return nil, usage.Errorf("%s: %w", path, err)
	}
	docs, err := split(path, text)
	return docs, usage.Wrap(err)
}

// excerpt is how many bytes of broken JSON a message quotes: enough for a key.
const excerpt = 32

var objectStart = regexp.MustCompile(`\{\s*"`)

func split(name string, text []byte) ([]Document, error) {
	var docs []Document
	line := 1
	advance := func(n int) {
		line += bytes.Count(text[:n], []byte("\n"))
		text = text[n:]
	}
	for at := objectStart.FindIndex(text); at != nil; at = objectStart.FindIndex(text) {
		if len(docs) == MaxDocuments {
			return nil, fmt.Errorf("%s holds more than the limit of %d results; split it", name, MaxDocuments)
		}
		advance(at[0])
		doc := Document{File: name, Source: fmt.Sprintf("%s:%d", name, line)}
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
		docs = append(docs, doc)
	}
	if len(docs) == 0 {
		return nil, fmt.Errorf("%s holds no JSON result; write one with --json, or with fio's --output-format=json", name)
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
		d.Kind = KindFio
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
