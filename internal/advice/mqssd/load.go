package mqssd

import (
	"fmt"
	"io"
	"strings"

	"flashemu/internal/base/usage"
	"flashemu/internal/result"
	"flashemu/internal/result/resultfile"
)

// Load gives the fit in a file, or fits the runs of one or more. The path "-"
// is stdin.
func Load(paths []string, stdin io.Reader) (Fit, error) {
	var all []result.Run
	for _, path := range paths {
		docs, err := resultfile.Documents(path, stdin)
		if err != nil {
			return Fit{}, err
		}
		if docs[0].Kind == Kind {
			if len(paths) > 1 || len(docs) > 1 {
				return Fit{}, usage.Errorf("%s is a finished fit, which cannot be joined with other results; give it alone, or give the runs", docs[0].Source)
			}
			return Decode(docs[0])
		}
		runs, err := resultfile.Runs(docs)
		if err != nil {
			return Fit{}, err
		}
		all = append(all, runs...)
	}
	fit, err := FitRuns(all)
	if err != nil {
		return Fit{}, fmt.Errorf("%s: %w", strings.Join(paths, ", "), err)
	}
	return fit, nil
}

// Decode gives the fit that a document holds.
func Decode(doc resultfile.Document) (Fit, error) {
	var fit Fit
	if err := doc.Decode(&fit, Version); err != nil {
		return Fit{}, err
	}
	if err := fit.Check(); err != nil {
		return Fit{}, usage.Errorf("%s: %w", doc.Source, err)
	}
	return fit, nil
}
