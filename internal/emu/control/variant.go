package control

// The verbs of this file answer with a result.Stat, once their change is durable.

// RemapArgs are the arguments of the verb "remap", in bytes.
type RemapArgs struct {
	Dst    int64 `json:"dst"`
	Src    int64 `json:"src"`
	Length int64 `json:"length"`
}

// ShrinkArgs are the arguments of the verb "shrink".
type ShrinkArgs struct {
	Size int64 `json:"size"`
}

// RetireArgs are the arguments of the verb "retire". What is nil stays as it is.
type RetireArgs struct {
	RBER *float64 `json:"rber,omitempty"`
	// RetryLimit is -1 for none.
	RetryLimit *int `json:"retry_limit,omitempty"`
}

// ReportArgs are the arguments of the verb "report", by which a manager says how
// its shrinking of the file system went. A failure keeps the drive in degraded
// mode until a success is reported.
type ReportArgs struct {
	Failed bool `json:"failed"`
}
