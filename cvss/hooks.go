package cvss

import "flashemu/internal/base/private"

type hooks = private.Hooks[volumeHooks, private.None]

// volumeHooks are the calls that serving a volume needs.
type volumeHooks struct{ volume *Volume }

// Locate gives the drive's address of offset, which is negative if its segment has no
// slot, and how many bytes from there, up to limit, lie in a row.
func (h volumeHooks) Locate(offset, limit int64) (address, length int64) {
	return h.volume.locate(offset, limit)
}
