// Package link carries the calls of peer.thrift over a stream, with limits on their size and their time.
package link

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// MaxMessage bounds a message without its attachment.
const MaxMessage = 1 << 20

// Stream is a connection to one device. Close may be called at any time, and ends a call under way.
type Stream interface {
	io.ReadWriteCloser
	SetDeadline(time.Time) error
}

// conn is a thrift.TTransport. Each piece of a frame has its own deadline, so a frame that trickles in ends too.
type conn struct {
	stream Stream
	reader *bufio.Reader
	stall  time.Duration
	pace   objstore.Pace
	// count is told of every byte that is sent or received.
	count func(bytes int)

	in  bytes.Reader
	out []byte
	// unread is what is left of the last frame's attachment, and attachment is to go with the next.
	unread     int64
	attachment []byte
	// answered runs after each frame that is sent.
	answered func() error
	// failure is set for good once the stream is out of step.
	failure error
}

func newConn(stream Stream, count func(int)) (*conn, thrift.TProtocol) {
	c := &conn{stream: stream, reader: bufio.NewReaderSize(stream, 512), count: count}
	return c, wire.NewCompact(c, &thrift.TConfiguration{MaxMessageSize: MaxMessage})
}

func (c *conn) note(err error) error {
	if timeout, ok := errors.AsType[interface {
		error
		Timeout() bool
	}](err); ok && timeout.Timeout() {
		err = fmt.Errorf("no answer for %v", c.stall)
	}
	if c.failure == nil {
		c.failure = err
	}
	return err
}

func (c *conn) move(data []byte, pace objstore.Pace, move func([]byte) (int, error)) error {
	return c.note(pace.InPieces(data, func(piece []byte, _ int64) error {
		_ = c.stream.SetDeadline(time.Now().Add(c.stall)) // a stream that has ended says so itself
		n, err := move(piece)
		c.count(n)
		return err
	}))
}

func (c *conn) fill(piece []byte) (int, error) { return io.ReadFull(c.reader, piece) }

// readFrame takes in a message, and leaves its attachment to be read.
func (c *conn) readFrame(wait time.Duration, mostAttached int64) error {
	_ = c.stream.SetDeadline(time.Now().Add(wait))
	var lengths [2]uint64
	for i := range lengths {
		var err error
		if lengths[i], err = binary.ReadUvarint(c.reader); err != nil {
			return c.note(err)
		}
		c.count(len(binary.AppendUvarint(nil, lengths[i])))
	}
	if lengths[0] > MaxMessage || lengths[1] > uint64(mostAttached) {
		return c.note(fmt.Errorf("it sent a message of %d bytes with %d attached, which is over the limit", lengths[0], lengths[1]))
	}
	message := make([]byte, lengths[0])
	c.in.Reset(message)
	c.unread = int64(lengths[1])
	return c.move(message, nil, c.fill)
}

// receive fills some parts with the attachment.
func (c *conn) receive(parts ...[]byte) (err error) {
	total := 0
	for _, part := range parts {
		total += len(part)
	}
	if c.unread != int64(total) {
		return c.note(fmt.Errorf("it sent %d bytes in place of %d", c.unread, total))
	}
	c.unread = 0
	for i := 0; err == nil && i < len(parts); i++ {
		err = c.move(parts[i], c.pace, c.fill)
	}
	return err
}

func (c *conn) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *conn) Write(p []byte) (int, error) {
	c.out = append(c.out, p...)
	return len(p), nil
}

func (c *conn) Flush(context.Context) error {
	for scratch := make([]byte, min(c.unread, objstore.MaxPiece)); c.unread > 0 && c.failure == nil; {
		piece := scratch[:min(c.unread, int64(len(scratch)))]
		c.unread -= int64(len(piece))
		_ = c.move(piece, nil, c.fill)
	}
	frame := append(binary.AppendUvarint(binary.AppendUvarint(nil, uint64(len(c.out))), uint64(len(c.attachment))), c.out...)
	attachment := c.attachment
	if c.out, c.attachment = nil, nil; c.failure != nil || c.move(frame, nil, c.stream.Write) != nil || c.move(attachment, c.pace, c.stream.Write) != nil {
		return c.failure
	}
	return c.answered()
}

func (c *conn) RemainingBytes() uint64 { return uint64(c.in.Len()) }
func (c *conn) Open() error            { return nil }
func (c *conn) IsOpen() bool           { return true }
func (c *conn) Close() error           { return c.stream.Close() }
