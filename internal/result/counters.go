package result

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
)

// A Counter is a field of a Stat that only grows. The field's tags define it:
//
//	json     its key
//	counter  "host" if an array has its own, or "flash" if it sums its members'
//	help     what it counts, in a sentence; the labels of one metric share the first
//	metric   its Prometheus name and label, like "name,label=value"; by default its key
//	column   its column in a sweep's table; by default its key
//
// Differences, an array's sums, the metrics and sweep columns all follow from those.
type Counter struct {
	// Path is its keys in the JSON, from the outermost.
	Path  []string
	Flash bool
	// Label is empty, or a name and a value.
	Metric, Help string
	Label        []string
	Column       string

	index []int
}

// Counters lists every counter, in the order of the JSON.
var Counters = countersOf(reflect.TypeFor[Stat](), Counter{})

func countersOf(t reflect.Type, outer Counter) (list []Counter) {
	for f := range t.Fields() {
		key, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		c := Counter{Path: append(slices.Clone(outer.Path), key), index: slices.Concat(outer.index, f.Index)}
		inner := f.Type
		if inner.Kind() == reflect.Pointer {
			inner = inner.Elem()
		}
		if inner.Kind() == reflect.Struct {
			list = append(list, countersOf(inner, c)...)
		}
		scope, isCounter := f.Tag.Lookup("counter")
		if !isCounter {
			continue
		}
		name := strings.Join(c.Path, "_")
		metric, label, labelled := strings.Cut(f.Tag.Get("metric"), ",")
		c.Flash, c.Metric, c.Help, c.Column = scope == "flash", cmp.Or(metric, name), f.Tag.Get("help"), cmp.Or(f.Tag.Get("column"), name)
		if labelled {
			c.Label = strings.Split(label, "=")
		}
		if i := slices.IndexFunc(list, func(other Counter) bool { return other.Metric == c.Metric }); i >= 0 {
			c.Help = list[i].Help
		}
		list = append(list, c)
	}
	return list
}

// In gives the counter's field in s, or nil if s lacks the part that has it.
func (c Counter) In(s *Stat) *int64 {
	field, err := reflect.ValueOf(s).Elem().FieldByIndexErr(c.index)
	if err != nil {
		return nil
	}
	return field.Addr().Interface().(*int64)
}

// CopyCounters sets the counters of a Stat, or of a part of one, from the fields
// of the same names in the struct that the model counts in.
func CopyCounters[Part any](part *Part, model any) {
	to, from := reflect.ValueOf(part).Elem(), reflect.ValueOf(model)
	for i := range from.NumField() {
		if f, ok := to.Type().FieldByName(from.Type().Field(i).Name); ok && f.Tag.Get("counter") != "" {
			to.FieldByIndex(f.Index).Set(from.Field(i))
		}
	}
}

// AddFlash adds a member's flash counters to those of its array.
func (s *Stat) AddFlash(member *Stat) {
	for _, c := range Counters {
		if c.Flash {
			*c.In(s) += *c.In(member)
		}
	}
}

// FlashCounters gives the flash counters alone, for JSON that decodes as a Stat.
func (s *Stat) FlashCounters() map[string]any {
	all := map[string]any{}
	for _, c := range Counters {
		if !c.Flash {
			continue
		}
		into, last := all, len(c.Path)-1
		for _, key := range c.Path[:last] {
			if into[key] == nil {
				into[key] = map[string]any{}
			}
			into = into[key].(map[string]any)
		}
		into[c.Path[last]] = *c.In(s)
	}
	return all
}

// Since gives s with counters that start at an earlier Stat of the same drive.
func (s Stat) Since(earlier Stat) Stat {
	// The parts are the caller's too, so the copy gets its own.
	for _, part := range reflect.ValueOf(&s).Elem().Fields() {
		if part.Kind() == reflect.Pointer && !part.IsNil() {
			own := reflect.New(part.Type().Elem())
			own.Elem().Set(part.Elem())
			part.Set(own)
		}
	}
	for _, c := range Counters {
		if now, then := c.In(&s), c.In(&earlier); now != nil && then != nil {
			*now -= *then
		}
	}
	s.Members = slices.Clone(s.Members)
	for i := range min(len(s.Members), len(earlier.Members)) {
		s.Members[i] = s.Members[i].Since(earlier.Members[i])
	}
	s.Derive()
	return s
}
