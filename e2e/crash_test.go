package e2e

import (
	"errors"
	"flag"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"flashemu/internal/emu/control"
	"flashemu/internal/result"
)

var (
	crashRounds = flag.Int("crash.rounds", 24, "kills in TestCrashes, shared among its scenarios")
	crashSeed   = flag.Uint64("crash.seed", 1, "seed of TestCrashes")
)

const (
	// roundsPerImage is how often one image is killed before a new one is made.
	roundsPerImage = 20
	crashArea      = 8 << 20
	// remapLength is the size of the two ranges between which data is remapped.
	remapLength = 4 << 20
)

// A crashTest is one image, killed again and again.
type crashTest struct {
	*testing.T
	image  string
	random *rand.Rand
	ledger *ledger
	server *server
	// caught counts the kills that are known to have struck what the scenario is about.
	caught int

	// remapped holds the ledger of whichever range has the data.
	remapped *ledger
	remapTo  int64
	// token is a checkpoint, at which the ledger held atToken.
	token   string
	atToken []uint64
}

// A scenario is what goes on beside the writes when the kill comes.
type scenario struct {
	name   string
	create func(t *testing.T) string
	flags  []string
	// begin starts that, and gives a function to call once the server is dead.
	begin func(c *crashTest) (ended func())
	// verify checks more than the ledger, after the restart.
	verify func(c *crashTest, conn *client)
}

func driveImage(settings ...string) func(t *testing.T) string {
	return func(t *testing.T) string {
		image := filepath.Join(t.TempDir(), "drive")
		args := []string{"create", image, "--size=32MiB", "--precondition=steady"}
		for _, s := range append(settings, "ftl.overprovision=0.25", "wear.endurance=10M", "errors.alpha=0", "errors.beta=0") {
			args = append(args, "--set", s)
		}
		run(t, "flashemu", args...)
		return image
	}
}

var scenarios = []scenario{
	{name: "writes", create: driveImage("buffer.size=1MiB"), begin: func(c *crashTest) func() { return func() { c.caught++ } }},
	{name: "aging", create: driveImage(), begin: (*crashTest).ageLive},
	{name: "remap", create: driveImage("ftl.capacity=variant"), flags: []string{"--timing=off"},
		begin: (*crashTest).remapToAndFro, verify: (*crashTest).verifyRemap},
	{name: "migration", create: func(t *testing.T) string { return arrayImage(t, 5) }, flags: []string{"--timing=off"},
		begin: (*crashTest).migrate, verify: (*crashTest).verifyParity},
	{name: "rebuild", create: func(t *testing.T) string { return arrayImage(t, 6) }, flags: []string{"--slowdown=3"},
		begin: (*crashTest).rebuild, verify: (*crashTest).verifyParity},
	{name: "memory", create: driveImage("memory.cache_size=1MiB"), flags: []string{"--timing=off"},
		begin: (*crashTest).takeCheckpoint, verify: (*crashTest).verifyRollback},
}

// After kill -9 at any moment the image opens, and every acknowledged write
// reads back.
func TestCrashes(t *testing.T) {
	for i, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			rounds := (*crashRounds + i) / len(scenarios)
			random := rand.New(rand.NewPCG(*crashSeed, uint64(i)))
			writes, caught := 0, 0
			for done := 0; done < rounds && !t.Failed(); done += roundsPerImage {
				t.Run("image", func(t *testing.T) {
					c := &crashTest{T: t, image: s.create(t), random: random}
					c.survive(s, min(roundsPerImage, rounds-done))
					writes, caught = writes+c.ledger.writes, caught+c.caught
				})
			}
			t.Logf("%d kills, %d of them known to be under %s; %d acknowledged writes", rounds, caught, s.name, writes)
		})
	}
}

func (c *crashTest) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatalf("%v\n%s", err, &c.server.log)
	}
}

func (c *crashTest) moment(most time.Duration) time.Duration {
	return time.Duration(c.random.Int64N(int64(most)))
}

func (c *crashTest) stat() (s result.Stat) {
	s, err := control.Stat.Call(c.Context(), c.server.Control, control.StatArgs{})
	c.must(err)
	return s
}

func (c *crashTest) survive(s scenario, rounds int) {
	for round := 0; ; round++ {
		c.server = serve(c, append([]string{c.image}, s.flags...)...)
		conn, err := c.server.dial()
		c.must(err)
		if c.ledger == nil {
			c.ledger = newLedger(conn.size-crashArea, crashArea, rand.New(rand.NewPCG(c.random.Uint64(), 0)))
		}
		if c.must(c.ledger.verify(conn)); s.verify != nil {
			s.verify(c, conn)
		}
		if round == rounds {
			conn.Close()
			c.server.stop(c)
			return
		}
		c.must(c.ledger.batch(conn, 16))
		ended := s.begin(c)
		c.writeUntilKilled(conn)
		ended()
		if c.random.IntN(4) == 0 {
			c.killCommand("serve", c.image, "--socket", c.server.socket(), "--control", c.server.Control)
		}
	}
}

// writeUntilKilled kills the server under load, and sometimes while it is saving.
func (c *crashTest) writeUntilKilled(conn *client) {
	defer conn.Close()
	failed := make(chan error)
	go func() {
		var err error
		for err == nil {
			err = c.ledger.batch(conn, 16)
		}
		failed <- err
	}()
	time.Sleep(c.moment(150 * time.Millisecond))
	stopping := c.random.IntN(5) == 0
	if stopping {
		c.server.signal(c, syscall.SIGTERM)
		time.Sleep(c.moment(10 * time.Millisecond))
	}
	_ = c.server.cmd.Process.Kill() // It may have ended by now.
	c.server.wait(c)
	err := <-failed
	if errors.As(err, new(wrongData)) || errors.As(err, new(nbdError)) && (!stopping || !errors.Is(err, nbdError(syscall.ESHUTDOWN))) {
		c.must(err)
	}
	if status := c.server.cmd.ProcessState.ExitCode(); status > 0 {
		c.Fatalf("serve ended with status %d\n%s", status, &c.server.log)
	}
}

// killCommand kills a command soon after its start, as it opens and mends the image.
func (c *crashTest) killCommand(args ...string) {
	cmd := exec.Command("flashemu", args...)
	c.must(cmd.Start())
	time.Sleep(c.moment(60 * time.Millisecond))
	c.must(cmd.Process.Kill())
	_ = cmd.Wait() // It reports the kill.
}

func (c *crashTest) ageLive() func() {
	until := []string{"--until=cycles=9M", "--af", []string{"1", "auto"}[c.random.IntN(2)]}
	before := c.stat().EraseCount.Mean
	wait := inBackground(c.T, "flashemu", append([]string{"age", c.server.Control}, until...)...)
	eventually(c, "aging to begin", func() bool { return c.stat().EraseCount.Mean > before })
	return func() {
		if wait() != nil {
			c.caught++
		}
		c.killCommand(append([]string{"age", c.image}, until...)...)
	}
}

func (c *crashTest) remapToAndFro() func() {
	failed := make(chan error)
	go func() {
		var err error
		for err == nil {
			c.remapTo = remapLength - c.remapped.start
			if _, err = control.Remap.Call(c.Context(), c.server.Control, control.RemapArgs{Dst: c.remapTo, Src: c.remapped.start, Length: remapLength}); err == nil {
				c.remapped.start = c.remapTo
			}
		}
		failed <- err
	}()
	return func() {
		if err := <-failed; strings.Contains(err.Error(), "stopped before it answered") {
			c.caught++
		}
	}
}

// verifyRemap finds all of the data in one range, and zeros in the other.
func (c *crashTest) verifyRemap(conn *client) {
	if c.remapped == nil {
		c.remapped = newLedger(0, remapLength, rand.New(rand.NewPCG(c.random.Uint64(), 0)))
	}
	if c.remapped.verify(conn) != nil {
		c.remapped.start = c.remapTo // The remap in flight took effect.
		c.must(c.remapped.verify(conn))
	}
	c.must(newLedger(remapLength-c.remapped.start, remapLength, nil).verify(conn))
	for range 4 {
		c.must(c.remapped.batch(conn, 16))
	}
}

// migrate heats a part of the slow end of the volume, until chunks are moving.
func (c *crashTest) migrate() func() {
	conn, err := c.server.dial()
	c.must(err)
	defer conn.Close()
	c.ledger.hot = 1000 + c.random.Int64N(6000)
	for range 100 {
		c.must(c.ledger.batch(conn, 32))
		if a := c.stat().Array; a.Promotions+a.Demotions > 0 {
			return func() { c.caught++ }
		}
	}
	return func() {}
}

func rebuilding(s result.Stat) bool {
	return slices.ContainsFunc(s.Members, func(m result.Stat) bool { return m.Member.Rebuilt != nil })
}

// rebuild replaces a member, unless the last replacement is still being rebuilt.
func (c *crashTest) rebuild() func() {
	if s := c.stat(); !rebuilding(s) {
		member := c.random.IntN(len(s.Members))
		c.server.ctl(c.T, "fail", member)
		c.server.ctl(c.T, "replace", member, "--no-wait")
	}
	return func() {
		if rebuilding(stat(c, c.image)) {
			c.caught++
		}
	}
}

func (c *crashTest) verifyParity(*client) {
	if c.stat().State == result.Healthy {
		c.server.expectCleanScrub(c.T)
	}
}

func (c *crashTest) takeCheckpoint() func() {
	taken, err := control.Checkpoint.Call(c.Context(), c.server.Control, control.None{})
	c.must(err)
	c.token, c.atToken = taken.Token, slices.Clone(c.ledger.held)
	return func() {}
}

// verifyRollback goes back to the checkpoint before the kill, if it has not expired.
func (c *crashTest) verifyRollback(conn *client) {
	if c.token == "" {
		return
	}
	if _, err := control.Rollback.Call(c.Context(), c.server.Control, control.Token{Token: c.token}); err == nil {
		copy(c.ledger.held, c.atToken)
		copy(c.ledger.maybe, c.atToken)
		c.caught++
	} else if !strings.Contains(err.Error(), "has expired") {
		c.must(err)
	}
	c.must(c.ledger.verify(conn))
}
