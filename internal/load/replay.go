package load

import "errors"

func (s *Spec) validateTrace() error { return errors.New("traces cannot be replayed yet") }

func (s *Spec) openTrace(_, _ int64, _ bool) (Source, error) { return nil, s.validateTrace() }
