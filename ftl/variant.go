package ftl

import (
	"errors"
	"fmt"
	"math"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

// A Policy makes a drive capacity-variant: it outlives the loss of its spare
// superblocks, and takes less data instead. Package cvss has one. Its methods
// must depend on their arguments alone. They cannot make the drive hang or lose
// data, whatever they answer.
type Policy interface {
	// Validate names the first setting that cannot work.
	Validate() error
	// Retires reports whether a superblock leaves service, given the error rate
	// and read retries of data just written to it. It must stay true as they grow.
	Retires(rber float64, retries int) bool
	// Degraded says why the drive is in degraded mode, or gives "".
	Degraded(Space) string
	// Victim scores a full superblock, if Config.GC is "score". The highest is
	// collected.
	Victim(s Ratios, degraded bool) float64
	// Fill scores a free superblock, for the host's data or for collected data,
	// if Config.Allocation is "focus". The highest is filled.
	Fill(s Ratios, forHost, degraded bool) float64
}

// Ratios describe a superblock to a Policy. Each runs from 0 to 1.
type Ratios struct {
	// Invalid is the share of its units that are garbage.
	Invalid float64
	// Aging is its erase count against the rated endurance.
	Aging float64
	// Read is the host's reads of it against those of the most read superblock.
	Read float64
}

// Space is the room in a capacity-variant drive, in bytes.
type Space struct {
	// Physical is the flash that has not retired.
	Physical int64
	// Capacity is what that flash holds at the over-provisioning the drive was
	// made with, and so at the write amplification of a full new drive.
	Capacity int64
	// WriteLimit is the most that writes may take InUse to. It lies halfway from
	// Capacity to where the drive is worn out, which leaves a host time to follow
	// a falling Capacity.
	WriteLimit int64
	// InUse is what the host has written and not trimmed, counting writes that
	// still wait for flash.
	InUse int64
}

// The choices of Config.GC and Config.Allocation that ask the Policy.
const (
	scoredGC          = "score"
	focusedAllocation = "focus"
)

// variantState is what the mapper keeps for a capacity-variant drive.
type variantState struct {
	// lifeCycles is the wear at which a superblock retires.
	lifeCycles float64
	// retiredCount is the superblocks in the state retired. The other Worn ones
	// are borrowed, or kept because the data in use needs them.
	retiredCount int64
	// freePickUsed says that the policy has had its free choice of a victim since the
	// host last opened a superblock.
	freePickUsed bool
	// forHost says whether the superblock being allocated is for the host's data.
	forHost bool
}

func (c Config) validatePolicy() error {
	const needsVariant = "needs ftl.capacity = variant"
	switch fresh := c.Errors.RBER(0, 0, 0); {
	case c.Policy == nil && c.GC == scoredGC:
		return usage.SettingErrorf("ftl.gc", needsVariant)
	case c.Policy == nil && c.Allocation == focusedAllocation:
		return usage.SettingErrorf("ftl.allocation", needsVariant)
	case c.Policy == nil:
		return nil
	case c.Policy.Validate() != nil:
		return c.Policy.Validate()
	case c.Policy.Retires(fresh, 0):
		return usage.SettingErrorf("cvss.retire_rber", "would retire a new block, whose error rate is %v; raise it", fresh)
	case c.retiresAt(0):
		return usage.SettingErrorf("cvss.retry_limit", "would retire a new block; raise it")
	}
	return nil
}

func (c Config) retiresAt(cycles float64) bool {
	rber := c.Errors.RBER(cycles, 0, 0)
	retries, recovered := c.ECC.Retries(rber)
	return !recovered || c.Policy.Retires(rber, retries)
}

// lifeCycles is the least wear at which the endurance or the policy retires a
// superblock.
func (c Config) lifeCycles() float64 {
	low, high := 0.0, float64(c.Wear.Endurance)
	if c.Policy == nil || !c.retiresAt(high) {
		return high
	}
	for range 64 {
		if middle := (low + high) / 2; c.retiresAt(middle) {
			high = middle
		} else {
			low = middle
		}
	}
	return high
}

func (m *mapper) variant() bool { return m.config.Policy != nil }

// unitsToHold is the units that the superblocks in service must be able to hold.
func (m *mapper) unitsToHold() int64 {
	if m.variant() {
		return max(m.hostUnits, 1)
	}
	return m.logicalUnits
}

// canRetire reports whether one more superblock can leave service. A drive of fixed
// capacity needs none once it is worn out, but for the writes that it has accepted.
func (m *mapper) canRetire() bool {
	return !m.variant() && !m.owesWrites() ||
		(m.superblocks-m.retiredCount-1-m.reserve)*m.perSuperblock >= m.unitsToHold()+m.batchUnits
}

// ratedCapacity is Space.Capacity, in units, with so many superblocks worn.
func (m *mapper) ratedCapacity(worn int64) int64 {
	whole := m.superblocks - m.reserve
	return int64(len(m.l2p)) * max(0, whole-worn) / whole
}

func (m *mapper) writeLimit() int64 { return (m.ratedCapacity(m.wornCount) + m.capacity()) / 2 }

func (m *mapper) space() Space {
	bytes := func(units int64) int64 { return min(units*m.unit, m.config.Size) }
	return Space{
		Physical: (m.superblocks - m.wornCount) * m.perSuperblock * m.unit,
		Capacity: bytes(m.ratedCapacity(m.wornCount)), WriteLimit: bytes(m.writeLimit()), InUse: bytes(m.hostUnits),
	}
}

func (m *mapper) degraded() bool { return m.config.Policy.Degraded(m.space()) != "" }

func (m *mapper) aging(id superblockID) float64 {
	return min(1, float64(m.blocks[id].Erases)/float64(m.config.Wear.Endurance))
}

// scored takes the victim that the policy scores highest. That one may be full of
// valid data, and the same data may then top the score again in its new superblock,
// without end. So the policy has one free choice for each superblock that the
// host opens, and otherwise chooses among those with at least the mean garbage.
func scored(m *mapper) superblockID {
	var count, valid int64
	mostReads := int64(1)
	for i := range m.blocks {
		b := &m.blocks[i]
		if mostReads = max(mostReads, b.HostReads); b.State == closed {
			count, valid = count+1, valid+int64(m.valid[i])
		}
	}
	policy, degraded := m.config.Policy, m.degraded()
	gains := func(id superblockID) bool { return int64(m.valid[id])*count <= valid }
	best, highest := noSuperblock, math.Inf(-1)
	for id := range m.in(closed) {
		if m.freePickUsed && !gains(id) {
			continue
		}
		score := policy.Victim(Ratios{
			Invalid: 1 - float64(m.valid[id])/float64(m.perSuperblock),
			Aging:   m.aging(id), Read: float64(m.blocks[id].HostReads) / float64(mostReads),
		}, degraded)
		if best == noSuperblock || score > highest || score == highest && m.blocks[id].Serial < m.blocks[best].Serial {
			best, highest = id, score
		}
	}
	m.freePickUsed = m.freePickUsed || best != noSuperblock && !gains(best)
	return best
}

// focused takes the free superblock that the policy scores highest.
func focused(m *mapper) int {
	degraded := m.degraded()
	best, highest := 0, math.Inf(-1)
	for i, id := range m.freeList {
		if score := m.config.Policy.Fill(Ratios{Invalid: 1, Aging: m.aging(id)}, m.forHost, degraded); score > highest {
			best, highest = i, score
		}
	}
	return best
}

// SetPolicy replaces the policy of a capacity-variant drive, or changes nothing
// and says why. Superblocks that it finds too worn retire at their next erase,
// and those that have retired stay so.
func (d *Drive) SetPolicy(p Policy) error {
	m := d.mapper
	if !m.variant() || p == nil {
		return errors.New("a drive's capacity is fixed or variant for life; make one with ftl.capacity = variant")
	}
	c := m.config
	c.Policy = p
	if err := c.validatePolicy(); err != nil {
		return err
	}
	life := c.lifeCycles()
	if left := m.ratedCapacity(m.retiringSoon(life)); life < m.lifeCycles && left < m.unitsToHold() {
		return fmt.Errorf("that would retire so many superblocks that the flash could hold %s, with %s in use; choose a looser limit, or free space first",
			units.Size(left*m.unit), units.Size(m.hostUnits*m.unit))
	}
	m.config.Policy, m.lifeCycles = p, life
	d.admitWrites()
	return nil
}

// retiringSoon counts the superblocks that are worn, or would be at their next erase.
func (m *mapper) retiringSoon(lifeCycles float64) (n int64) {
	for i := range m.blocks {
		n += oneIf(m.blocks[i].Worn || float64(m.blocks[i].Erases+1)*m.wearRate[i] >= lifeCycles)
	}
	return n
}

// Variance is the state of a capacity-variant drive.
type Variance struct {
	Space
	// Degraded says why the drive is in degraded mode, or is "".
	Degraded string
	// Of the superblocks in service, the MiddleAged need read retry and the Young
	// do not. An erase undoes retention and disturbance, so it can make one young
	// again.
	Young, MiddleAged int64
}

func (m *mapper) describeVariance() *Variance {
	if !m.variant() {
		return nil
	}
	v := &Variance{Space: m.space(), Degraded: m.config.Policy.Degraded(m.space())}
	now := m.now()
	for i := range m.blocks {
		b := &m.blocks[i]
		if b.Worn {
			continue
		}
		at, reads := now, uint32(0)
		if b.State == free {
			at = b.Opened
		}
		for _, n := range m.reads[int64(i)*m.planes:][:m.planes] {
			reads = max(reads, n)
		}
		if retries, _ := m.config.ECC.Retries(m.rber(superblockID(i), at, reads)); retries > 0 {
			v.MiddleAged++
		} else {
			v.Young++
		}
	}
	return v
}
