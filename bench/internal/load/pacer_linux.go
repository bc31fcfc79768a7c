package load

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Pacer sleeps for short times. On Linux an idle Go process rounds time.Sleep up
// to a millisecond, which would swamp the latencies being measured; a timerfd
// wakes the network poller on time.
type Pacer struct {
	fd   int
	file *os.File
	err  error
}

// NewPacer returns a pacer for one goroutine.
func NewPacer() (*Pacer, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	return &Pacer{fd: fd, file: os.NewFile(uintptr(fd), "timerfd")}, nil
}

// Sleep waits for d, which must be positive.
func (p *Pacer) Sleep(d time.Duration) {
	err := unix.TimerfdSettime(p.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(d))}, nil)
	if err == nil {
		var expiries [8]byte
		_, err = p.file.Read(expiries[:])
	}
	if err != nil {
		p.err = err
	}
}

// Close frees the pacer, and returns an error if any sleep failed.
func (p *Pacer) Close() error { return errors.Join(p.err, p.file.Close()) }
