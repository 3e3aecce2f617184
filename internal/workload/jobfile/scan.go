package jobfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/textfile"
	"flashemu/internal/base/units"
)

// A setting is one line of a section.
type setting struct {
	where      string
	key, value string
	// bare says that the line has no "=".
	bare bool
	// unset names a variable in the value that the environment lacks.
	unset string
}

func (s setting) String() string {
	if s.bare {
		return fmt.Sprintf("%s: %.60s", s.where, s.key)
	}
	return fmt.Sprintf("%s: %.60s=%.100s", s.where, s.key, s.value)
}

type section struct {
	name, where string
	settings    []setting
}

// scanner cuts a file, and those that it includes, into sections.
type scanner struct {
	stdin io.Reader
	// room is what is left of MaxBytes.
	room     int64
	paths    []string
	sections []section
}

var errTooLong = fmt.Errorf("with its includes and variables, the job file is longer than the limit of %s", units.Size(MaxBytes))

func (s *scanner) scan(path string, nesting int) (err error) {
	var text []byte
	if path == "-" && nesting == 0 {
		if path = "standard input"; s.stdin == nil {
			s.stdin = os.Stdin
		}
		text, err = textfile.ReadAll(s.stdin, MaxBytes)
	} else {
		text, err = textfile.Read(path, MaxBytes)
	}
	if s.room -= int64(len(text)); err == nil && s.room < 0 {
		err = errTooLong
	}
	if err != nil {
		return fmt.Errorf("reading the job file: %w", err)
	}
	s.paths = append(s.paths, path)
	for i, line := range strings.Split(string(text), "\n") {
		if comment := strings.IndexAny(line, ";#"); comment >= 0 {
			line = line[:comment]
		}
		if line = strings.TrimSpace(strings.Map(printable, line)); line == "" {
			continue
		}
		where := fmt.Sprintf("%s:%d", path, i+1)
		if err := s.line(line, where, path, nesting); err != nil {
			return fmt.Errorf("%s: %w", where, err)
		}
	}
	return nil
}

// printable makes a space of what would upset a table or a terminal, and of the
// byte-order mark where two files were joined.
func printable(r rune) rune {
	if unicode.IsControl(r) || unicode.IsSpace(r) || r == '\ufeff' {
		return ' '
	}
	return r
}

func (s *scanner) line(line, where, path string, nesting int) error {
	word, rest, _ := strings.Cut(line, " ")
	switch {
	case len(line) > maxLine:
		return fmt.Errorf("the line is longer than the limit of %d bytes", maxLine)
	case line[0] == '[' && nesting > 0:
		return errors.New("an included file may not start a section; move it to the main file")
	case line[0] == '[':
		name, closed := strings.CutSuffix(line[1:], "]")
		if name = strings.TrimSpace(name); !closed || name == "" {
			return fmt.Errorf("%.60q is not a section; write it like [name], on a line of its own", line)
		}
		s.sections = append(s.sections, section{name: name, where: where})
		return nil
	case len(s.sections) == 0:
		return fmt.Errorf("%.60q stands above the first section; a fio job file starts with [global] or [name], and a comment with # or ;", line)
	case strings.EqualFold(word, "include"):
		return s.include(strings.TrimSpace(rest), path, nesting+1)
	}
	key, value, assigns := strings.Cut(line, "=")
	set := setting{where: where, key: strings.ToLower(strings.TrimSpace(key)), bare: !assigns}
	set.value = variable.ReplaceAllStringFunc(value, func(name string) string {
		text, known := lookUp(name)
		if !known {
			set.unset = name
		}
		if s.room -= int64(max(len(text)-len(name), 0)); s.room < 0 {
			return ""
		}
		return strings.Map(printable, text)
	})
	if s.room < 0 {
		return errTooLong
	}
	set.value = strings.Trim(set.value, `"' `)
	last := &s.sections[len(s.sections)-1]
	last.settings = append(last.settings, set)
	return nil
}

// include looks where fio does: in the working directory, and then beside the file.
func (s *scanner) include(name, from string, nesting int) error {
	info, err := os.Stat(name)
	if err != nil && !filepath.IsAbs(name) {
		name = filepath.Join(filepath.Dir(from), name)
		info, err = os.Stat(name)
	}
	switch {
	case err != nil:
		return fmt.Errorf("include: %w", err)
	case !info.Mode().IsRegular():
		return fmt.Errorf("include needs a plain file, and %s is none", name)
	case nesting > maxNesting:
		return fmt.Errorf("includes nest deeper than the limit of %d; does %s include itself?", maxNesting, name)
	case len(s.paths) > MaxIncludes:
		return fmt.Errorf("more than the limit of %d includes", MaxIncludes)
	}
	return s.scan(name, nesting)
}

var variable = regexp.MustCompile(`\$\{[^}]*\}|\$pagesize|\$ncpus|\$mb_memory`)

// lookUp gives the value of ${NAME}, or of one of fio's keywords for this machine.
func lookUp(name string) (string, bool) {
	switch name {
	case "$pagesize":
		return strconv.Itoa(os.Getpagesize()), true
	case "$ncpus":
		return strconv.Itoa(runtime.NumCPU()), true
	case "$mb_memory":
		var info unix.Sysinfo_t
		err := unix.Sysinfo(&info)
		return fmt.Sprint(int64(info.Totalram) * int64(info.Unit) / units.MiB), err == nil
	}
	return os.LookupEnv(name[2 : len(name)-1])
}
