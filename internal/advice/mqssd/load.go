package mqssd

import (
	"fmt"
	"slices"

	"flashemu/internal/base/usage"
	"flashemu/internal/result/resultfile"
)

// Load gives the fit that files hold, or fits their runs. name stands for them in errors.
func Load(files *resultfile.Files, name string) (Fit, error) {
	docs := files.Documents
	if i := slices.IndexFunc(docs, func(d resultfile.Document) bool { return d.Kind == Kind }); i >= 0 {
		if len(docs) > 1 {
			return Fit{}, usage.Errorf("%s is a finished fit, which cannot be joined with other results; give it alone, or give the runs", docs[i].Source)
		}
		return Decode(docs[i])
	}
	runs, err := files.Runs()
	if err != nil {
		return Fit{}, err
	}
	fit, err := FitRuns(runs)
	if err != nil {
		return Fit{}, fmt.Errorf("%s: %w", name, err)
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
