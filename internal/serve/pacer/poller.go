package pacer

import (
	"encoding/binary"
	"errors"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A poller waits on the ports, on a timer, and on an eventfd through which other
// goroutines wake it. The timer is a timerfd because epoll's own timeout counts in
// milliseconds and is subject to the thread's timer slack.
type poller struct {
	epoll, timer, wakeFD int
	ports                []*Port // by descriptor
	events               [128]unix.EpollEvent
	scratch              [8]byte
}

func newPoller() (*poller, error) {
	p := new(poller)
	var errs [3]error
	p.epoll, errs[0] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	p.timer, errs[1] = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	p.wakeFD, errs[2] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	err := errors.Join(errs[:]...)
	if err == nil {
		err = errors.Join(
			p.control(unix.EPOLL_CTL_ADD, p.timer, unix.EPOLLIN),
			p.control(unix.EPOLL_CTL_ADD, p.wakeFD, unix.EPOLLIN))
	}
	if err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *poller) close() {
	for _, fd := range []int{p.epoll, p.timer, p.wakeFD} {
		_ = unix.Close(fd) // One that failed to open is -1.
	}
}

func (p *poller) control(op, fd int, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.epoll, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)}))
}

func (p *poller) add(port *Port) error {
	if err := p.control(unix.EPOLL_CTL_ADD, port.fd, port.events); err != nil {
		return err
	}
	for len(p.ports) <= port.fd {
		p.ports = append(p.ports, nil)
	}
	p.ports[port.fd] = port
	return nil
}

func (p *poller) modify(port *Port) error {
	return p.control(unix.EPOLL_CTL_MOD, port.fd, port.events)
}

func (p *poller) remove(port *Port) {
	_ = p.control(unix.EPOLL_CTL_DEL, port.fd, 0) // Fails only if it is gone already.
	p.ports[port.fd] = nil
}

// wake ends the present or the next poll. Any goroutine may call it.
func (p *poller) wake() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	_, _ = unix.Write(p.wakeFD, one[:]) // Fails only when it has been written 2^64 times.
}

// serve hands the first n events to their ports. It reports whether any was a
// port's, and whether wake was called.
func (p *poller) serve(n int) (served, woken bool) {
	for _, e := range p.events[:n] {
		switch fd := int(e.Fd); {
		case fd == p.wakeFD || fd == p.timer:
			_, _ = unix.Read(fd, p.scratch[:]) // Clears it.
			woken = woken || fd == p.wakeFD
		case p.ports[fd] != nil:
			p.ports[fd].handler.Ready(e.Events)
			served = true
		}
	}
	return served, woken
}

// wait waits up to sleep for events, and gives their number. An interrupted wait has none.
func (p *poller) wait(sleep time.Duration) int {
	if sleep == 0 {
		// A call that cannot block need not involve Go's scheduler.
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.epoll),
			uintptr(unsafe.Pointer(&p.events[0])), uintptr(len(p.events)), 0, 0, 0)
		if errno != 0 {
			return 0
		}
		return int(n)
	}
	if sleep != never {
		alarm := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(sleep))}
		if unix.TimerfdSettime(p.timer, 0, &alarm, nil) != nil {
			return 0
		}
	}
	n, _ := unix.EpollWait(p.epoll, p.events[:], -1)
	return max(n, 0)
}
