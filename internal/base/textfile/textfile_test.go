package textfile

import (
	"strings"
	"testing"
)

func TestEveryEncodingGivesTheCleanText(t *testing.T) {
	for name, saved := range map[string]string{
		"clean":            "a=µ\n",
		"BOM and CRLF":     "\xef\xbb\xbfa=µ\r\n",
		"CR":               "a=µ\r",
		"UTF-16LE":         "\xff\xfea\x00=\x00\xb5\x00\r\x00\n\x00",
		"UTF-16BE":         "\xfe\xff\x00a\x00=\x00\xb5\x00\n",
		"UTF-16LE, no BOM": "a\x00=\x00\xb5\x00\n\x00",
		"UTF-32LE":         "\xff\xfe\x00\x00a\x00\x00\x00=\x00\x00\x00\xb5\x00\x00\x00\n\x00\x00\x00",
	} {
		if got, err := ReadAll(strings.NewReader(saved), 100); string(got) != "a=µ\n" || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestLongTextIsRefused(t *testing.T) {
	if _, err := ReadAll(strings.NewReader("12345"), 4); err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("got %v", err)
	}
}
