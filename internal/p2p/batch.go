package p2p

import (
	"bufio"
	"context"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
)

// batchBytes is the most that one system call moves, and one yamux frame has.
const batchBytes = 256 << 10

// batching spares TLS the system call that it makes for each record of 16 KiB. The bytes on the wire are the same.
type batching struct{ sec.SecureTransport }

func (b batching) SecureInbound(ctx context.Context, raw net.Conn, id peer.ID) (sec.SecureConn, error) {
	return batch(ctx, raw, id, b.SecureTransport.SecureInbound)
}

func (b batching) SecureOutbound(ctx context.Context, raw net.Conn, id peer.ID) (sec.SecureConn, error) {
	return batch(ctx, raw, id, b.SecureTransport.SecureOutbound)
}

func batch(ctx context.Context, raw net.Conn, id peer.ID, secure func(context.Context, net.Conn, peer.ID) (sec.SecureConn, error)) (sec.SecureConn, error) {
	below := &belowTLS{Conn: raw}
	conn, err := secure(ctx, below, id)
	if err != nil {
		return nil, err
	}
	below.reader = bufio.NewReaderSize(raw, batchBytes)
	return &aboveTLS{SecureConn: conn, below: below}, nil
}

type belowTLS struct {
	net.Conn
	// reader is nil during the handshake.
	reader *bufio.Reader

	// While gathering, what TLS writes goes to gathered.
	mu        sync.Mutex
	gathering bool
	gathered  []byte
}

func (c *belowTLS) Read(p []byte) (int, error) {
	if c.reader == nil {
		return c.Conn.Read(p)
	}
	return c.reader.Read(p)
}

func (c *belowTLS) Write(p []byte) (int, error) {
	c.mu.Lock()
	if c.gathering {
		defer c.mu.Unlock()
		c.gathered = append(c.gathered, p...)
		return len(p), nil
	}
	c.mu.Unlock()
	return c.Conn.Write(p)
}

// take returns what has been gathered, and ends the gathering if that is nothing.
func (c *belowTLS) take() (gathered []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	gathered = c.gathered
	c.gathering, c.gathered = len(gathered) > 0, nil
	return gathered
}

type aboveTLS struct {
	sec.SecureConn
	below   *belowTLS
	writing sync.Mutex
	buffer  []byte
}

func (c *aboveTLS) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if need := len(p) + len(p)/256 + 256; cap(c.buffer) < need {
		c.buffer = make([]byte, need)
	}
	c.below.mu.Lock()
	c.below.gathering, c.below.gathered = true, c.buffer[:0]
	c.below.mu.Unlock()
	n, err := c.SecureConn.Write(p)
	// TLS may add a record of its own at any time, which must not overtake these.
	for gathered := c.below.take(); len(gathered) > 0; gathered = c.below.take() {
		if _, failure := c.below.Conn.Write(gathered); err == nil {
			err = failure
		}
	}
	return n, err
}
