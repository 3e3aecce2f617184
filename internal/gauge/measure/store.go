package measure

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"

	"flashemu/device"
	"flashemu/internal/gauge/cuckoo"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

// A checkedTable is a cuckoo table with a record of what it should hold. Keys count
// from 1, and a value is derived from its key and its version, which counts the
// key's PUTs.
type checkedTable struct {
	table *cuckoo.Table
	drive *meteredDrive
	seed  uint64
	// versions holds each key's latest, at key-1.
	versions []uint32
	wrong    int64

	value      []byte
	inFlight   int
	failure    error
	gets, puts *result.Recorder
	spare      []*call
}

func newCheckedTable(table *cuckoo.Table, drive *meteredDrive, seed uint64) *checkedTable {
	return &checkedTable{
		table: table, drive: drive, seed: seed, value: make([]byte, table.ItemSize-cuckoo.KeySize),
		gets: result.NewRecorder(), puts: result.NewRecorder(),
	}
}

// valueOf is good until the next call. It starts with the version.
func (s *checkedTable) valueOf(key uint64, version uint32) []byte {
	var random rand.PCG
	random.Seed(s.seed^key, key<<32|uint64(version))
	var word [8]byte
	for rest := s.value; len(rest) > 0; rest = rest[copy(rest, word[:]):] {
		binary.LittleEndian.PutUint64(word[:], random.Uint64())
	}
	binary.LittleEndian.PutUint32(s.value, version)
	return s.value
}

// check counts value as wrong unless key has had it, at version oldest or since.
func (s *checkedTable) check(key uint64, value []byte, oldest uint32) {
	if value == nil {
		s.wrong++
		return
	}
	version := binary.LittleEndian.Uint32(value)
	if version < oldest || version > s.versions[key-1] || !bytes.Equal(value, s.valueOf(key, version)) {
		s.wrong++
	}
}

// A call is a GET or a PUT in flight.
type call struct {
	key     uint64
	version uint32
	began   time.Duration
	got     func([]byte, error)
	put     func(error)
}

func (s *checkedTable) call(key uint64) *call {
	if len(s.spare) == 0 {
		c := new(call)
		c.put = func(err error) { s.finish(c, s.puts, err) }
		c.got = func(value []byte, err error) {
			if err == nil {
				s.check(c.key, value, c.version)
			}
			s.finish(c, s.gets, err)
		}
		s.spare = append(s.spare, c)
	}
	c := s.spare[len(s.spare)-1]
	s.spare = s.spare[:len(s.spare)-1]
	c.key, c.version, c.began = key, s.versions[key-1], s.drive.Clock()
	s.inFlight++
	return c
}

func (s *checkedTable) finish(c *call, times *result.Recorder, err error) {
	if s.failure == nil {
		s.failure = err
	}
	if t := s.drive.tally; t != nil {
		times.Record(0, t.driveTime(s.drive.Clock()-c.began))
	}
	s.inFlight--
	s.spare = append(s.spare, c)
}

// put gives key its next value. Key 0 stands for a new one.
func (s *checkedTable) put(key uint64) {
	if key == 0 {
		s.versions = append(s.versions, 0)
		key = uint64(len(s.versions))
	}
	s.versions[key-1]++
	c := s.call(key)
	s.table.Put(key, s.valueOf(key, c.version), c.put)
}

func (s *checkedTable) fill(keys int64, depth int) error {
	s.table.Depth = depth
	for int64(len(s.versions)) < keys {
		for int64(len(s.versions)) < keys && !s.table.CommitDue() {
			s.put(0)
		}
		if err := s.table.Commit(); err != nil {
			return err
		}
	}
	return nil
}

// operations turns a load's accesses into GETs and PUTs.
type operations struct {
	source load.Source
	unit   int64
	// inserts is the fraction of PUTs that add a key. credit accumulates it, and an
	// insert is due whenever that reaches 1.
	inserts, credit float64
	buffer          [256]load.Access
	pending         []load.Access
}

func (o *operations) next() (key uint64, put, insert bool) {
	if len(o.pending) == 0 {
		n, _ := o.source.Read(o.buffer[:]) // A synthetic loop has no end and no error.
		o.pending = o.buffer[:n]
	}
	a := o.pending[0]
	o.pending = o.pending[1:]
	if put = a.Op == device.Write; put {
		if o.credit += o.inserts; o.credit >= 1 {
			o.credit, insert = o.credit-1, true
		}
	}
	return uint64(a.Offset/o.unit) + 1, put, insert
}

// serve runs n operations, depth at a time, for at most runtime unless that is 0. It
// ends with a commit, so that the I/O of every PUT is counted.
func (s *checkedTable) serve(ops *operations, depth int, n int64, runtime time.Duration) (err error) {
	s.table.Depth = depth
	began, most := s.drive.Clock(), int(math.Ceil(cuckoo.MaxLoad*s.slots()))
	for ; n > 0 && err == nil && s.failure == nil && (runtime == 0 || s.drive.Clock()-began < runtime); n-- {
		switch key, put, insert := ops.next(); {
		case !put:
			s.table.Get(key, s.call(key).got)
		case insert && len(s.versions) < most:
			s.put(0)
		default:
			s.put(key)
		}
		if s.table.CommitDue() {
			err = s.table.Commit()
		}
		for s.inFlight >= depth && err == nil {
			err = s.drive.Wait()
		}
	}
	if err == nil {
		err = s.table.Commit()
	}
	if err == nil {
		err = s.failure
	}
	return err
}

func (s *checkedTable) slots() float64 { return float64(s.table.Buckets * s.table.Items()) }

func (s *checkedTable) report(filled int64, elapsed time.Duration) result.Cuckoo {
	t := s.table
	return result.Cuckoo{
		Buckets: t.Buckets, ItemsPerBucket: t.Items(), ItemBytes: t.ItemSize, LogBytes: t.LogBlocks * t.BlockSize,
		LoadFactor: float64(filled) / s.slots(), FinalLoadFactor: float64(len(s.versions)) / s.slots(), Keys: int64(len(s.versions)),
		OpsPerSecond: ratio(t.Gets+t.Puts, elapsed.Seconds()),
		Gets:         t.Gets, LogHits: t.LogHits, Puts: t.Puts, Inserts: t.Inserts, Moves: t.Moves, Commits: t.Commits,
		ReadsPerLookup:  ratio(t.GetReads, t.Gets-t.LogHits),
		ReadsPerPut:     ratio(t.BucketReads, t.Puts),
		WritesPerPut:    ratio(t.BucketWrites+t.LogWrites, t.Puts),
		LogWritesPerPut: ratio(t.LogWrites, t.Puts),
		IOsPerOp:        ratio(t.GetReads+t.BucketReads+t.BucketWrites+t.LogWrites, t.Gets+t.Puts),
		GetLatency:      s.gets.Latency(), PutLatency: s.puts.Latency(),
	}
}

// verifyAll reopens the table from the drive, checks every item, and counts the keys
// that it does not find. It clears s.versions as it goes.
func (s *checkedTable) verifyAll() (lost int64, err error) {
	table, err := cuckoo.Open(s.drive, s.table.BlockSize)
	if err != nil {
		return 0, err
	}
	lost = int64(len(s.versions))
	err = table.Scan(func(key uint64, value []byte, reachable bool) {
		if !reachable || key > uint64(len(s.versions)) || s.versions[key-1] == 0 {
			s.wrong++
			return
		}
		s.check(key, value, s.versions[key-1])
		s.versions[key-1] = 0
		lost--
	})
	return lost, err
}
