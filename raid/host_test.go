package raid

import (
	"maps"
	"math/rand/v2"
	"slices"

	"flashemu/device"
)

// A host runs the process. Once it has killed it, no write reaches a store.
type host struct {
	// pages is how many more may be written, or negative for no limit. A sync counts
	// as one.
	pages  int
	killed bool
	// full makes writes to new pages fail. free is what the host says that it has left,
	// which under a quota need not agree.
	full bool
	free int64
	// mayLosePower has the stores remember what is not synced.
	mayLosePower bool
	stores       []*fakeStore
}

func (h *host) allow() bool {
	h.killed = h.killed || h.pages == 0
	h.pages--
	return !h.killed
}

// losePower leaves each sector as it was at any moment since its store's last sync.
func (h *host) losePower(random *rand.Rand) {
	for _, s := range h.stores {
		lost := []float64{0, 0, 0.002, 0.03, 0.5, 1, 1}[random.IntN(7)]
		for _, n := range slices.Sorted(maps.Keys(s.earlier)) {
			for at := 0; at < pageSize; at += sector {
				if versions := s.earlier[n]; random.Float64() < lost {
					version := versions[random.IntN(len(versions))*random.IntN(2)]
					copy(s.page(n)[at:at+sector], version[at:])
				}
			}
		}
		clear(s.earlier)
	}
}

type page = [pageSize]byte

// A fakeStore is sparse memory whose writes can be torn between pages.
type fakeStore struct {
	host     *host
	pages    map[int64]*page
	reserved map[int64]bool
	// earlier has what each page has held since the last sync, before what it holds now.
	earlier map[int64][]*page
	syncs   int
}

func newStore(h *host) *fakeStore {
	s := &fakeStore{host: h, pages: map[int64]*page{}, reserved: map[int64]bool{}, earlier: map[int64][]*page{}}
	h.stores = append(h.stores, s)
	return s
}

func (s *fakeStore) clone() *fakeStore {
	c := newStore(s.host)
	for n, p := range s.pages {
		c.pages[n] = new(*p)
	}
	return c
}

func (s *fakeStore) page(n int64) *page {
	if s.pages[n] == nil {
		s.pages[n] = new(page)
	}
	return s.pages[n]
}

var zeroPage page

// change gives a page that is about to be changed.
func (s *fakeStore) change(n int64) *page {
	if !s.host.mayLosePower {
		return s.page(n)
	}
	old := &zeroPage
	if s.pages[n] != nil {
		old = new(*s.pages[n])
	}
	s.earlier[n] = append(s.earlier[n], old)
	return s.page(n)
}

func (s *fakeStore) Read(p []byte, offset int64) error {
	for len(p) > 0 {
		n := min(len(p), int(pageSize-offset%pageSize))
		if page := s.pages[offset/pageSize]; page != nil {
			copy(p[:n], page[offset%pageSize:])
		} else {
			clear(p[:n])
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

func (s *fakeStore) noRoomFor(n int64) bool {
	return s.host.full && s.pages[n] == nil && !s.reserved[n]
}

func (s *fakeStore) Write(p []byte, offset int64) error {
	for len(p) > 0 && s.host.allow() {
		if s.noRoomFor(offset / pageSize) {
			return device.ErrNoSpace
		}
		n := copy(s.change(offset / pageSize)[offset%pageSize:], p)
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

func (s *fakeStore) Zero(offset, length int64) error {
	for length > 0 && s.host.allow() {
		n := min(length, pageSize-offset%pageSize)
		if s.pages[offset/pageSize] != nil {
			clear(s.change(offset / pageSize)[offset%pageSize:][:n])
		}
		if n == pageSize {
			delete(s.pages, offset/pageSize)
			delete(s.reserved, offset/pageSize)
		}
		offset, length = offset+n, length-n
	}
	return nil
}

func (s *fakeStore) Extent(offset, limit int64) (int64, bool) {
	if s.pages[offset/pageSize] != nil {
		return min(limit, pageSize-offset%pageSize), false
	}
	for n := range maps.Keys(s.pages) {
		if n*pageSize > offset {
			limit = min(limit, n*pageSize-offset)
		}
	}
	return limit, true
}

func (s *fakeStore) Sync() error {
	if s.syncs++; s.host.allow() {
		clear(s.earlier)
	}
	return nil
}

func (s *fakeStore) Reserve(offset, length int64) error {
	for n := offset / pageSize; n*pageSize < offset+length; n++ {
		if s.noRoomFor(n) {
			return device.ErrNoSpace
		}
		s.reserved[n] = true
	}
	return nil
}

func (s *fakeStore) HostFree() int64 { return s.host.free }

// A labelStore syncs each write.
type labelStore struct{ *fakeStore }

func (s labelStore) Write(p []byte, offset int64) error {
	if err := s.fakeStore.Write(p, offset); err != nil {
		return err
	}
	return s.Sync()
}
