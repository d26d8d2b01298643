package link

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// Client makes one call at a time.
type Client struct {
	peerwire.Peer
	conn *conn
}

// NewClient takes over a stream. count is told of every byte that is sent or received.
func NewClient(stream Stream, count func(bytes int)) *Client {
	c, protocol := newConn(stream, count)
	c.answered = func() error { return c.readFrame(c.stall, objstore.MaxObject) }
	return &Client{Peer: peerwire.NewPeerClient(thrift.NewTStandardClient(protocol, protocol)), conn: c}
}

// Attach sends data with the next call.
func (c *Client) Attach(data []byte, pace objstore.Pace) { c.conn.attachment, c.conn.pace = data, pace }

// Receive fills dst with what came with the last answer.
func (c *Client) Receive(dst []byte, pace objstore.Pace) error {
	c.conn.pace = pace
	return c.conn.receive(dst)
}

// ReceiveInto is Receive for one part after another.
func (c *Client) ReceiveInto(parts [][]byte) error { return c.conn.receive(parts...) }

// ReceiveAll returns what came with the last answer.
func (c *Client) ReceiveAll() ([]byte, error) {
	data := make([]byte, c.conn.unread)
	return data, c.conn.receive(data)
}

// Do runs calls, none of which may go without progress for longer than stall. Unless the device has answered, with a
// result or with a Failure, the client is closed.
func (c *Client) Do(ctx context.Context, stall time.Duration, calls func(*Client) error) (answered bool, err error) {
	c.conn.stall, c.conn.pace = stall, nil
	intact := context.AfterFunc(ctx, func() { _ = c.conn.Close() })
	err = calls(c)
	_, failed := errors.AsType[*Failure](err)
	switch {
	case !intact():
		return false, ctx.Err()
	case c.conn.failure != nil:
		err = c.conn.failure
	case c.conn.unread > 0:
		err = errors.New("it sent bytes that nobody asked for")
	case err != nil && !failed:
		err = fmt.Errorf("its answer is malformed: %.200s", Printable(err.Error()))
	default:
		return true, explain(err)
	}
	c.Close()
	return false, err
}

// Close ends the stream.
func (c *Client) Close() { _ = c.conn.Close() }
