package resultfile

import (
	"maps"
	"slices"
	"strings"
)

// This file matches the results in fio's normal text with the job sections that its
// first lines describe.

// finish gives the jobs of the report under way their options, and adds it to the documents.
func (p *normalParser) finish() (err error) {
	o := p.doc.fio
	if o == nil {
		return nil
	}
	if len(o.Jobs) == 0 && len(o.warnings) == 0 {
		o.warnings = append(o.warnings, "fio's output ends before its results; was it still running?")
	}
	if slices.ContainsFunc(o.Jobs, func(j *fioJob) bool { return !p.counted[j] }) {
		o.warnings = append(o.warnings, "fio's text is incomplete, so the IOPS are rounded, and a job's writes or other jobs may be missing")
	}
	reported := map[string]bool{}
	for _, j := range o.Jobs {
		reported[j.Name] = true
	}
	var jobs []*fioJob
	for _, j := range o.Jobs {
		// Under group_reporting, a job stands for the sections that have no results of their own.
		var own, hidden []header
		for _, h := range p.headers {
			if h.group == j.Group && h.name == j.Name {
				own = append(own, h)
			} else if h.group == j.Group && !reported[h.name] {
				hidden = append(hidden, h)
			}
		}
		if j.threads == 1 {
			hidden = nil
		}
		jobs = append(jobs, j.described(append(own, hidden...))...)
	}
	o.Jobs = jobs
	clear(p.counted)
	p.docs, err = appendDocument(p.docs, p.doc)
	return err
}

// described gives the job with the options of its sections. If those differ in their ops,
// it gives one job for each op, with the options of the first section that has that op.
func (j *fioJob) described(sections []header) (jobs []*fioJob) {
	issuing := func(op string) int {
		return slices.IndexFunc(sections, func(h header) bool { return (&fioJob{Options: h.options}).issues(op) })
	}
	if len(sections) > 1 && j.threads > 1 {
		j.threads, j.merged, j.Levels = 0, true, nil
	}
	take := func(part *fioJob, section int) {
		if section >= 0 {
			if part.Options = maps.Clone(sections[section].options); j.merged {
				part.Options["iodepth"] = "0" // How many threads had which depth is not told.
			}
		}
		part.Read.exactBytes(part)
		part.Write.exactBytes(part)
		jobs = append(jobs, part)
	}
	if j.Read.IOs > 0 && issuing(opRead) < 0 && issuing(opWrite) >= 0 {
		take(j, issuing(opWrite))
		j.Options["verify"] = "1" // Nothing else makes a writer read.
		return jobs
	}
	if !j.merged || j.Read.IOs+j.Write.IOs+j.Trim.IOs == 0 {
		section := issuing(opWrite)
		if j.Read.IOs > 0 {
			section = issuing(opRead)
		}
		take(j, max(section, min(len(sections)-1, 0)))
		return jobs
	}
	for i, op := range []string{opRead, opWrite, opTrim} {
		part := *j
		part.Read, part.Write, part.Trim, part.Mixed = fioSide{}, fioSide{}, fioSide{}, fioSide{}
		side := []*fioSide{&part.Read, &part.Write, &part.Trim}[i]
		if *side = []fioSide{j.Read, j.Write, j.Trim}[i]; side.IOs > 0 {
			take(&part, issuing(op))
		}
	}
	return jobs
}

// exactBytes undoes the rounding of a side's bytes, if one of the job's request sizes
// fits. fio prints only three or four digits of them.
func (s *fioSide) exactBytes(j *fioJob) {
	if s.IOs <= 0 || j.option("bsrange") != "" {
		return
	}
	mean := float64(s.Bytes) / float64(s.IOs)
	for text := range strings.SplitSeq(j.option("bs"), ",") {
		if size := figure(text); mean > 0.9*size && mean < 1.1*size {
			s.Bytes = s.IOs * int64(size)
			return
		}
	}
}
