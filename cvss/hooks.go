package cvss

import "flashemu/internal/base/private"

type hooks = private.Hooks[private.Elastic, private.None]

// volumeHooks is a volume's [private.Elastic], which documents these methods.
type volumeHooks struct{ *Volume }

func (v volumeHooks) InUse(offset, length int64) (bytes int64) {
	for end := offset + length; offset < end; {
		at, n := v.locate(offset, end-offset)
		if offset += n; at >= 0 {
			bytes += private.Of(v.drive).InUse(at, n)
		}
	}
	return bytes
}

func (v volumeHooks) Locate(offset, limit int64) (address, length int64) {
	return v.locate(offset, limit)
}
