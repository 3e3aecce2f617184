package vhost

import (
	"errors"
	"fmt"

	"flashemu/internal/base/virtio"
)

// A chain is the buffers of one request: those to read, and then those to write.
type chain struct{ readable, writable buffers }

var errGone = errors.New("it took away memory that a request uses")

// parse follows the descriptors from head. It reads each just once, as the client may
// be changing them.
func (c *chain) parse(m memory, table []byte, head uint16, indirectAllowed bool) error {
	c.readable, c.writable = buffers{parts: c.readable.parts[:0]}, buffers{parts: c.writable.parts[:0]}
	for i, seen := int(head), 0; ; {
		if n := len(table) / virtio.DescSize; i >= n {
			return fmt.Errorf("descriptor %d lies past a table of %d", i, n)
		} else if seen++; seen > n {
			return errors.New("a chain of descriptors runs in a circle")
		}
		d := virtio.ReadDescriptor(table, i)
		if d.Flags&virtio.DescIndirect != 0 {
			var err error
			if table, err = indirectTable(m, d, indirectAllowed); err != nil {
				return err
			}
			i, seen, indirectAllowed = 0, 0, false
			continue
		}
		if err := c.add(m, d); err != nil {
			return err
		}
		if i = int(d.Next); d.Flags&virtio.DescNext == 0 {
			break
		}
	}
	if c.readable.length < virtio.HeaderSize || c.writable.length == 0 {
		return errors.New("a request lacks its header or its status")
	}
	return nil
}

func indirectTable(m memory, d virtio.Descriptor, allowed bool) ([]byte, error) {
	switch table := m.from(d.Address); {
	case !allowed || d.Flags&virtio.DescNext != 0:
		return nil, errors.New("an indirect descriptor stands where none may")
	case d.Length%virtio.DescSize != 0 || d.Length > maxQueueSize*virtio.DescSize:
		return nil, fmt.Errorf("an indirect table of %d bytes is not up to %d whole descriptors", d.Length, maxQueueSize)
	case len(table) < int(d.Length):
		return nil, fmt.Errorf("an indirect table at %#x lies outside its memory", d.Address)
	default:
		return table[:d.Length], nil
	}
}

func (c *chain) add(m memory, d virtio.Descriptor) error {
	b, list := buffer{d.Address, int(d.Length)}, &c.readable
	switch {
	case !m.has(b):
		return fmt.Errorf("a buffer of %d bytes at %#x lies outside its memory", b.length, b.address)
	case d.Flags&virtio.DescWrite != 0:
		list = &c.writable
	case len(c.writable.parts) > 0:
		return errors.New("a buffer to read follows one to write")
	}
	list.parts, list.length = append(list.parts, b), list.length+b.length
	return nil
}
