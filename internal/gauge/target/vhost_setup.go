package target

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/device"
	"flashemu/internal/base/bigmem"
	"flashemu/internal/base/usage"
	"flashemu/internal/base/virtio"
)

// IsVhostUser reports whether name is meant as a vhost-user socket.
func IsVhostUser(name string) bool {
	return len(name) >= len(vhostScheme) && strings.EqualFold(name[:len(vhostScheme)], vhostScheme)
}

func openVhostUser(ctx context.Context, t *Target, opts Options) error {
	path := t.Name[len(vhostScheme):]
	ctx, cancel := context.WithTimeout(ctx, opts.Wait+handshakeTimeout)
	defer cancel()
	conn, err := dial(ctx, "unix", path, opts.Wait)
	if err != nil {
		return usage.Errorf("no vhost-user back end answers at %s: %w", path, err)
	}
	c := &vhostClient{conn: conn.(*net.UnixConn), kick: -1}
	t.engine = c
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	if err = c.negotiate(opts.Write); err == nil {
		err = c.startQueue()
	}
	if err == nil {
		t.Emulator, err = c.emulator(ctx)
	}
	if err != nil {
		return usage.Errorf("%s is not a vhost-user-blk back end that flashgauge can use: %w", path, err)
	}
	t.Kind, t.Align, t.MaxRequest = VhostUser, device.SectorSize, c.maxRequest()
	if c.features&virtio.FeatureBlockSize != 0 {
		t.Align = max(t.Align, int64(c.config.BlockSize))
	}
	if opts.Write && c.features&virtio.FeatureReadOnly != 0 {
		return usage.Errorf("%s is read-only; use a load that only reads", t.Name)
	}
	return nil
}

// emulator gives the flashemu that is the back end, or nil.
func (c *vhostClient) emulator(ctx context.Context) (*Emulator, error) {
	if id, err := c.identify(ctx); err != nil || id != virtio.EmulatorID {
		return nil, err
	}
	m, err := c.exchange(virtio.GetDescription, nil)
	if err != nil {
		return nil, err
	}
	return described(string(m.Payload), address{network: "unix"}), nil
}

func (c *vhostClient) send(request uint32, payload []byte, fds ...int) error {
	m := virtio.Message{Request: request, Payload: payload, FDs: fds}
	return m.Send(c.conn)
}

// exchange gives the reply to a request, without its descriptors.
func (c *vhostClient) exchange(request uint32, payload []byte) (*virtio.Message, error) {
	if err := c.send(request, payload); err != nil {
		return nil, err
	}
	m, err := virtio.Receive(c.conn)
	m.Close()
	return m, err
}

func (c *vhostClient) ask(request uint32, payload []byte, answer ...any) error {
	m, err := c.exchange(request, payload)
	if err != nil {
		return err
	}
	return m.Decode(answer...)
}

func (c *vhostClient) negotiate(writable bool) error {
	const needed = virtio.FeatureVersion1 | virtio.FeatureProtocol | virtio.FeatureIndirect
	const known = needed | virtio.FeatureSizeMax | virtio.FeatureReadOnly | virtio.FeatureBlockSize |
		virtio.FeatureFlush | virtio.FeatureDiscard | virtio.FeatureWriteZeroes
	var protocol uint64
	err := c.ask(virtio.GetFeatures, nil, &c.features)
	if err == nil && c.features&needed == needed {
		err = c.ask(virtio.GetProtocolFeatures, nil, &protocol)
	}
	if err != nil || protocol&virtio.ProtocolConfig == 0 {
		return cmp.Or(err, errors.New("it lacks VIRTIO 1, indirect descriptors or a configuration space"))
	}
	c.features &= known
	part := virtio.ConfigRange{Size: uint32(binary.Size(c.config))}
	if err := cmp.Or(
		c.send(virtio.SetProtocolFeatures, virtio.Encode(uint64(virtio.ProtocolConfig))),
		c.send(virtio.SetOwner, nil),
		c.send(virtio.SetFeatures, virtio.Encode(c.features)),
		c.ask(virtio.GetConfig, virtio.Encode(part, c.config), &part, &c.config),
	); err != nil {
		return err
	}
	c.core = newCore(int64(min(c.config.Sectors, math.MaxInt64/device.SectorSize))*device.SectorSize, writable)
	return nil
}

func (c *vhostClient) startQueue() error {
	file, err := unix.MemfdCreate("flashgauge", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return os.NewSyscallError("memfd_create", err)
	}
	defer func() { _ = unix.Close(file) }() // The mappings hold it.
	if err = unix.Ftruncate(file, vhostMemory); err == nil {
		_, err = unix.FcntlInt(uintptr(file), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK) // As QEMU does.
	}
	if err == nil {
		c.memory, err = unix.Mmap(file, 0, int(vhostMemory), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE)
	}
	if err == nil {
		c.kick, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	}
	if err != nil {
		return fmt.Errorf("making the shared memory: %w", err)
	}
	c.ring = virtio.Ring{Size: vhostQueueSize, Descriptors: c.memory, Avail: c.memory[availAt:], Used: c.memory[usedAt:]}
	c.ring.PublishAvail(virtio.Suppress, 0)
	for slot := range vhostQueueSize {
		address, _ := c.record(slot)
		virtio.Descriptor{Address: address, Length: 3 * virtio.DescSize, Flags: virtio.DescIndirect}.Put(c.ring.Descriptors, slot)
	}
	if c.arena = bigmem.ArenaIn(c.memory[dataAt:]); c.writable {
		at, _ := c.arena.Take(vhostMaxRequest + randomSpan) // An empty arena gives its start.
		for ; at < vhostMaxRequest+randomSpan; at += randomSpan {
			copy(c.memory[dataAt+at:], c.randomData(randomSpan))
		}
	}
	// Our own addresses are only names to the back end. 0 would mean none.
	const user = 1 << 40
	return cmp.Or(
		c.send(virtio.SetMemTable, virtio.Encode(uint64(1), virtio.Region{Size: uint64(vhostMemory), User: user}), file),
		c.send(virtio.SetVringNum, virtio.Encode(virtio.QueueState{Value: vhostQueueSize})),
		c.send(virtio.SetVringBase, virtio.Encode(virtio.QueueState{})),
		c.send(virtio.SetVringAddr, virtio.Encode(virtio.QueueAddresses{Descriptors: user, Avail: user + availAt, Used: user + usedAt})),
		c.send(virtio.SetVringCall, virtio.Encode(uint64(virtio.NoFD))),
		c.send(virtio.SetVringKick, virtio.Encode(uint64(0)), c.kick),
		c.send(virtio.SetVringEnable, virtio.Encode(virtio.QueueState{Value: 1})),
		c.ask(virtio.GetFeatures, nil, new(uint64)), // Its answer shows that the others have been taken.
	)
}

// identify asks for the device's serial number, which also shows that the queue runs.
func (c *vhostClient) identify(ctx context.Context) (string, error) {
	id, done := make([]byte, virtio.IDSize), false
	r := device.Request{Data: id, Done: func(*device.Request) { done = true }}
	at, _ := c.arena.Take(len(id)) // Nothing is in flight.
	slot := c.allocSlot(&r)
	c.payloads[slot] = payload{at: at, length: len(id)}
	c.put(slot, virtio.TypeGetID, 0, virtio.Descriptor{Address: uint64(dataAt + at), Length: virtio.IDSize, Flags: virtio.DescWrite})
	for !done {
		if err := cmp.Or(c.Poll(time.Millisecond), ctx.Err()); err != nil {
			return "", err
		}
	}
	name, _, _ := bytes.Cut(id, []byte{0})
	return string(name), nil
}
