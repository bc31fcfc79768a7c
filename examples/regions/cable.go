package main

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
)

// cable stands for the network that leads to a region. It passes connections on to its far
// end, if it has one.
type cable struct {
	net.Listener
	end   atomic.Pointer[end]
	tasks sync.WaitGroup
}

type end struct {
	addr string
	ctx  context.Context
	cut  context.CancelFunc
}

func newCable() (*cable, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	c := &cable{Listener: l}
	c.tasks.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			c.tasks.Go(func() { c.carry(conn) })
		}
	})
	return c, nil
}

func (c *cable) carry(near net.Conn) {
	defer func() { _ = near.Close() }()
	e := c.end.Load()
	if e == nil {
		return
	}
	far, err := new(net.Dialer).DialContext(e.ctx, "tcp", e.addr)
	if err != nil {
		return
	}
	defer func() { _ = far.Close() }()
	ctx, hangUp := context.WithCancel(e.ctx)
	defer hangUp()
	c.tasks.Go(func() { _, _ = io.Copy(far, near); hangUp() })
	c.tasks.Go(func() { _, _ = io.Copy(near, far); hangUp() })
	<-ctx.Done()
}

func (c *cable) plug(ctx context.Context, addr string) {
	ctx, cut := context.WithCancel(ctx)
	c.end.Store(&end{addr, ctx, cut})
}

func (c *cable) cut() {
	if e := c.end.Swap(nil); e != nil {
		e.cut()
	}
}

func (c *cable) remove() {
	_ = c.Close()
	c.cut()
	c.tasks.Wait()
}

// freeAddr returns a loopback address on which nothing listened just now.
func freeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}
