package ftl

// Writable gives the error of a drive that refuses all writes, or nil.
func (d *Drive) Writable() error {
	if d.layer.halted() {
		return errWornOut
	}
	return nil
}
