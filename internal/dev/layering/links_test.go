package layering

import (
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	fencedCode = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	inlineCode = regexp.MustCompile("`[^`\n]*`")
	// A link's target follows its text, or a label that starts a line.
	linkTarget  = regexp.MustCompile(`(?m)(?:\]\(|^\[[^\]^]+\]: +)([^)\s]+)`)
	heading     = regexp.MustCompile(`(?m)^#{1,6} +(.*\S)`)
	notInAnchor = regexp.MustCompile(`\]\([^)]*\)|[^\pL\pN _-]`)
)

// Moving a page or rewording a heading breaks links that nothing else would show.
func TestMarkdownLinksResolve(t *testing.T) {
	for _, link := range brokenLinks(t, os.DirFS("../../..")) {
		t.Error(link)
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	got := brokenLinks(t, fstest.MapFS{
		"a.md": {Data: []byte("# Top\n[1](#top) [2](d/b.md#the-hosts-sim-1) [3](d/) [4](https://example.com/x) `[5](code)`\n" +
			"[6](gone.md) [7](d/b.md#comment)\n\n[8]: #gone\n")},
		"d/b.md": {Data: []byte("# The host's `sim`\n## The host's `sim`\n[1](../a.md)\n```sh\n# comment\n[2](code)\n```\n")},
	})
	want := []string{"a.md: gone.md: no such file", "a.md: d/b.md#comment: no such heading", "a.md: #gone: no such heading"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// brokenLinks describes each relative link, in any Markdown file, that leads nowhere.
func brokenLinks(t *testing.T, repo fs.FS) (broken []string) {
	t.Helper()
	err := fs.WalkDir(repo, ".", func(page string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && entry.Name() == ".git":
			return fs.SkipDir
		case entry.IsDir() || path.Ext(page) != ".md":
			return nil
		}
		for _, link := range linkTarget.FindAllStringSubmatch(inlineCode.ReplaceAllString(prose(t, repo, page), ""), -1) {
			if problem := linkProblem(t, repo, page, link[1]); problem != "" {
				broken = append(broken, fmt.Sprintf("%s: %s: %s", page, link[1], problem))
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return broken
}

// linkProblem says why a link on a page leads nowhere, or gives "".
func linkProblem(t *testing.T, repo fs.FS, page, link string) string {
	t.Helper()
	to, err := url.Parse(link)
	if err != nil {
		return err.Error()
	}
	if to.Scheme != "" || to.Host != "" {
		return ""
	}
	if to.Path != "" {
		page = path.Join(path.Dir(page), to.Path)
	}
	if _, err := fs.Stat(repo, page); err != nil {
		return "no such file"
	}
	if to.Fragment != "" && path.Ext(page) == ".md" && !slices.Contains(anchors(prose(t, repo, page)), to.Fragment) {
		return "no such heading"
	}
	return ""
}

// prose is a page without its code blocks, where # starts a comment and not a heading.
func prose(t *testing.T, repo fs.FS, page string) string {
	t.Helper()
	text, err := fs.ReadFile(repo, page)
	if err != nil {
		t.Fatal(err)
	}
	return fencedCode.ReplaceAllString(string(text), "")
}

// anchors names each heading as GitHub does, which numbers the repeats from 1.
func anchors(text string) (names []string) {
	seen := map[string]int{}
	for _, h := range heading.FindAllStringSubmatch(text, -1) {
		name := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-")
		if seen[name]++; seen[name] > 1 {
			name = fmt.Sprintf("%s-%d", name, seen[name]-1)
		}
		names = append(names, name)
	}
	return names
}
