package resultfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"flashemu/internal/base/textfile"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

const (
	// MaxFileSize admits an hour of fio's json+ at a status a second.
	MaxFileSize = 256 * units.MiB
	// MaxTotalSize bounds the text of the files that are read together, and also what
	// their compression yields.
	MaxTotalSize = units.GiB
	// MaxDocuments bounds the files that are read together, their results, and their runs.
	MaxDocuments = 100_000
	// sniffSize is how far into a file a result must start, for the file to be taken
	// for one without being named as such.
	sniffSize = 64 << 10
	// fewNames is how many files or jobs a message names.
	fewNames = 4
)

// Files is the results at some paths, each a file, a folder, an archive or "-".
type Files struct {
	Documents []Document
	// Warnings name the files of a folder or archive that are left out as broken, and
	// Notes those that hold something else.
	Warnings, Notes []string
}

// Open reads the results at paths. A file that is named must hold some, of any kind.
// In a folder or archive, it takes the files whose kinds are wanted. Every error is
// a usage error that names the file.
func Open(paths []string, stdin io.Reader, wanted func(kind string) bool) (*Files, error) {
	g := &gatherer{wanted: wanted, seen: map[string]bool{}}
	g.unpacker = textfile.Unpacker{Limit: MaxTotalSize, Visit: g.visit}
	for _, path := range paths {
		if err := g.add(path, stdin); err != nil {
			return nil, usage.Wrap(err)
		}
	}
	return &g.Files, nil
}

// A gatherer fills in Files.
type gatherer struct {
	Files
	wanted   func(kind string) bool
	unpacker textfile.Unpacker
	// seen has the files so far, as one that is named twice is still one result.
	seen map[string]bool
	size int64
	// walking is set in a folder. found and others count what the present path held.
	walking bool
	found   int
	others  []string
}

func (g *gatherer) add(path string, stdin io.Reader) (err error) {
	g.walking, g.found, g.others = false, 0, nil
	warned := len(g.Warnings)
	if info, _ := os.Stat(path); path == "-" {
		if path = "standard input"; g.seen[path] {
			return errors.New("standard input can be read only once")
		}
		err = g.unpacker.Unpack(path, stdin)
	} else if info != nil && info.IsDir() {
		err = g.walk(path)
	} else {
		err = g.addFile(path)
	}
	switch {
	case err != nil:
		return err
	case g.found == 0 && len(g.Warnings) > warned:
		return fmt.Errorf("%s holds no sound result: %s", path, g.Warnings[warned])
	case g.found == 0 && slices.ContainsFunc(g.others, isLogName):
		return fmt.Errorf("%s holds only fio's logs%s", path, logAdvice)
	case g.found == 0:
		return fmt.Errorf("%s holds no file with %s", path, resultForms)
	case len(g.others) > 0:
		g.Notes = append(g.Notes, fmt.Sprintf("Left out of %s, as they hold no result to use here: %s.", path, Few(g.others)))
	}
	return nil
}

func (g *gatherer) addFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return g.unpacker.Unpack(path, f)
}

// walk adds the files under a folder, but for hidden ones. It follows links to files.
func (g *gatherer) walk(folder string) error {
	g.walking = true
	return fs.WalkDir(os.DirFS(folder), ".", func(inner string, entry fs.DirEntry, err error) error {
		path := filepath.Join(folder, inner)
		switch {
		case err != nil:
			return g.tolerate(fmt.Errorf("%s: %w", path, err))
		case inner != "." && hidden(inner) && entry.IsDir():
			return fs.SkipDir
		case entry.IsDir() || hidden(inner):
			return nil
		}
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
			g.others = append(g.others, printable(entry.Name()))
			return nil
		}
		return g.tolerate(g.addFile(path))
	})
}

func hidden(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") }

// tolerate makes a warning of one file's error, as a sweep often has a run that
// crashed. A limit on all files together stays an error.
func (g *gatherer) tolerate(err error) error {
	if err == nil || errors.Is(err, textfile.ErrLimit) {
		return err
	}
	g.Warnings = append(g.Warnings, leftOut(err))
	return nil
}

func leftOut(err error) string { return printable(fmt.Sprintf("left out: %v", err)) }

func (g *gatherer) visit(name string, r io.Reader, member bool) error {
	key := filepath.Clean(name)
	switch {
	case g.seen[key] && !member:
		g.found++
		return nil
	case len(g.seen) == MaxDocuments:
		return fmt.Errorf("%s: that is %w of %d files; give fewer", name, textfile.ErrLimit, MaxDocuments)
	case member && hidden(name):
		return nil
	}
	g.seen[key], name = true, printable(name)
	if !member && !g.walking {
		return g.take(name, r, false)
	}
	buffered := bufio.NewReaderSize(r, sniffSize)
	head, _ := buffered.Peek(sniffSize) // A read error comes again.
	if isLogName(name) && !g.wanted(KindFioLog) || !isLogName(name) && !startsAResult(head) {
		g.others = append(g.others, filepath.Base(name))
		return nil
	}
	return g.tolerate(g.take(name, buffered, true))
}

// take reads one file. unnamed says that it was found in a folder or archive.
func (g *gatherer) take(name string, r io.Reader, unnamed bool) error {
	text, err := textfile.ReadAll(r, MaxFileSize)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if g.size += int64(len(text)); g.size > MaxTotalSize {
		return fmt.Errorf("%s: the files hold %w of %s; give fewer", name, textfile.ErrLimit, units.Size(MaxTotalSize))
	}
	docs, err := split(name, text)
	if err != nil {
		return err
	}
	for i := range docs {
		docs[i].unnamed = unnamed
	}
	if unnamed && slices.ContainsFunc(docs, func(d Document) bool { return !g.wanted(d.Kind) }) {
		g.others = append(g.others, filepath.Base(name))
		return nil
	}
	g.Documents, g.found = append(g.Documents, docs...), g.found+1
	if len(g.Documents) > MaxDocuments {
		return fmt.Errorf("%s: the files hold %w of %d results; give fewer", name, textfile.ErrLimit, MaxDocuments)
	}
	return nil
}

var resultMark = regexp.MustCompile(`(?mi)\{\s*"(fio version|kind|read|write|load)"|"(fio version|kind|read|write)"\s*:|: \(g(roupid)?=\d|^\s*[2-5];.*%=`)

// startsAResult reports whether the first bytes of a plain file are a result's.
func startsAResult(head []byte) bool {
	text, _ := io.ReadAll(textfile.Decode(bytes.NewReader(head))) // A torn last character does no harm.
	return bytes.IndexByte(text, 0) < 0 && resultMark.Match(text)
}

// IsText reports whether path is a regular file that starts as a result does.
func IsText(path string) bool { return startsAResult(headOf(path)) }

// Is reports whether path looks like results and not like a drive's contents: it is
// such a text, or a log of fio's, or is compressed or an archive.
func Is(path string) bool {
	head := headOf(path)
	return textfile.Packing(head) != "" || startsAResult(head) || len(head) > 0 && isLogName(path)
}

// headOf gives the first bytes of a regular file. Whoever opens it next meets any error.
func headOf(path string) []byte {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	f, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer f.Close()
	head, _ := io.ReadAll(io.LimitReader(f, sniffSize))
	return head
}

// Few lists the first few names, and counts the rest.
func Few(names []string) string {
	if len(names) > fewNames+1 {
		names = append(names[:fewNames:fewNames], fmt.Sprintf("%d more", len(names)-fewNames))
	}
	return units.List(names)
}
