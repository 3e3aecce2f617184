package resultfile

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"flashemu/internal/result"
)

// A fioDisk is the kernel's counters for a block device under the jobs' files, over
// the whole of fio's run.
type fioDisk struct {
	Name        string  `json:"name"`
	Reads       float64 `json:"read_ios"`
	Writes      float64 `json:"write_ios"`
	ReadMerges  float64 `json:"read_merges"`
	WriteMerges float64 `json:"write_merges"`
	// MemberReads is there for a device that is made of others, which are listed too.
	MemberReads *float64 `json:"aggr_read_ios"`
}

func (d fioDisk) requests() float64 { return d.Reads + d.Writes + d.ReadMerges + d.WriteMerges }

// target is what the job ran on, or "" if the output does not tell.
func (j *fioJob) target() string { return j.option("uri", "filename") }

// files splits filename at the colons that no backslash escapes.
func (j *fioJob) files() []string {
	files := strings.FieldsFunc(strings.ReplaceAll(j.option("filename"), `\:`, "\x00"), func(r rune) bool { return r == ':' })
	for i, file := range files {
		files[i] = strings.ReplaceAll(strings.TrimSpace(file), "\x00", ":")
	}
	return files
}

// driveNames match a device, and give its name without the partition or namespace.
var driveNames = []*regexp.Regexp{
	regexp.MustCompile(`^(/dev/nvme\d+)n\d+(?:p\d+)?$`),
	regexp.MustCompile(`^(/dev/(?:sd|vd|xvd|hd)[a-z]+)\d*$`),
	regexp.MustCompile(`^(/dev/\w*\d)p\d+$`),
	regexp.MustCompile(`^(/dev/disk/by-(?:id|path)/.+?)(?:-part\d+)?$`),
	regexp.MustCompile(`^(/dev/\w+)$`),
	regexp.MustCompile(`(?i)^(\\\\\.\\PhysicalDrive\d+)$`),
	regexp.MustCompile(`(traddr=.*?)(?: +ns=\d+)?$`), // SPDK
}

// drivesOf gives the drives that files are, or nil unless all are devices.
func drivesOf(files []string) (drives []string) {
	for _, file := range files {
		i := slices.IndexFunc(driveNames, func(name *regexp.Regexp) bool { return name.MatchString(file) })
		if i < 0 {
			return nil
		}
		drives = append(drives, driveNames[i].FindStringSubmatch(file)[1])
	}
	slices.Sort(drives)
	return slices.Compact(drives)
}

// shareOut makes a run of several drives that of one. fio deals requests out to its
// files in turn, so each drive had an equal share.
func shareOut(r *result.Run, drives []string) {
	n := len(drives)
	r.Warnings = append(r.Warnings, fmt.Sprintf("fio spread its requests over %d drives (%s), so this is one drive's share: their IOPS and depth divided by %[1]d",
		n, Few(drives)))
	for _, s := range []*result.Side{&r.Read, &r.Write} {
		s.IOs, s.Bytes, s.IOPS, s.BytesPerSecond = s.IOs/int64(n), s.Bytes/int64(n), s.IOPS/float64(n), s.BytesPerSecond/float64(n)
	}
	r.Load.Depth = (r.Load.Depth + n - 1) / n
}

// busyDisks gives the drives that did a fair part of the work, and the device that is
// made of them, if any.
func (o *fioOutput) busyDisks() (drives []string, array string) {
	var most float64
	for _, d := range o.Disks {
		if d.MemberReads == nil {
			most = max(most, d.requests())
		}
	}
	for _, d := range o.Disks {
		if d.MemberReads != nil {
			array = cmp.Or(array, "/dev/"+d.Name)
		} else if d.requests() >= 0.1*most {
			drives = append(drives, "/dev/"+d.Name)
		}
	}
	return drives, array
}

// nameDisks takes from the kernel's counters what the options do not tell: the target,
// and whether that is one drive.
func (o *fioOutput) nameDisks(runs []result.Run) {
	drives, array := o.busyDisks()
	unnamed := slices.ContainsFunc(o.Jobs, func(j *fioJob) bool { return j.drives == nil })
	for i := range runs {
		switch r := &runs[i]; {
		case len(drives) == 0:
		case len(drives) == 1:
			r.Target = cmp.Or(r.Target, array, drives[0])
		case array != "":
			r.Target = cmp.Or(r.Target, array)
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s is made of %d drives, and the figures are those of all together", array, len(drives)))
		case unnamed && len(runs) == 1:
			r.Target = cmp.Or(r.Target, strings.Join(drives, ":"))
			shareOut(r, drives)
		case unnamed:
			r.Target = cmp.Or(r.Target, r.Origin.Job)
			r.Warnings = append(r.Warnings, fmt.Sprintf("fio used %d drives (%s) and does not say which job used which, so a run may be of several together",
				len(drives), Few(drives)))
		}
	}
}
