package profile

import (
	"regexp"
	"strings"
	"testing"

	"flashemu/internal/base/units"
)

func TestAdviceForTooLargeADriveWorks(t *testing.T) {
	limit, setting := regexp.MustCompile(`the limit is (\w+)`), regexp.MustCompile(`--set ([\w.]+=\w+)`)
	for _, name := range Names() {
		for _, size := range []int64{16 * units.TiB, 64e12, 512 * units.TiB} {
			_, refusal := Load(Choice{Profile: name, Size: size})
			if refusal == nil {
				continue // Its units are large already.
			}
			text := refusal.Error()
			if !limit.MatchString(text) || !setting.MatchString(text) {
				t.Fatalf("%s: %s", name, text)
			}
			// A size within the map's limit may meet another one.
			if _, err := Load(Choice{Profile: name, Set: []string{"size=" + limit.FindStringSubmatch(text)[1]}}); err != nil && strings.Contains(err.Error(), "map entries") {
				t.Errorf("%s: the limit of %q gives: %v", name, text, err)
			}
			advised := Choice{Profile: name, Size: size}
			advice, next, _ := strings.Cut(text, ". Next, ")
			for _, match := range setting.FindAllStringSubmatch(advice, -1) {
				advised.Set = append(advised.Set, match[1])
			}
			key, _, _ := strings.Cut(next, " ")
			if _, err := Load(advised); (err == nil) != (next == "") || err != nil && !strings.Contains(err.Error(), key) {
				t.Errorf("%s: following %q gives: %v", name, text, err)
			}
		}
	}
}
