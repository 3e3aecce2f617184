package textfile

import (
	"strings"
	"testing"
)

func TestExplain(t *testing.T) {
	for line, want := range map[string]string{
		"# 50 \xb5s":        "not UTF-8",
		"```toml":           "fence",
		"size\u00a0= 1":     "U+00A0",
		"size\u200b = 1":    "U+200B",
		"size = “1GiB”":     "curly quote “",
		"size = 1GiB # “a”": "usual",
	} {
		text := []byte("\xff\n" + line)
		if got := Explain(text, 2, "usual"); !strings.Contains(got, want) || Explain(text, 3, "usual") != "usual" {
			t.Errorf("%q: got %q", line, got)
		}
	}
}
