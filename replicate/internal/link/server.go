package link

import (
	"context"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

const (
	// Stall is how long an ordinary call may go without progress.
	Stall = 30 * time.Second
	// Idle is how long a stream may wait for its next call.
	Idle = 2 * time.Minute
)

// Call is the callee's side of the call under way.
type Call struct {
	// Caller is the device at the other end.
	Caller string
	conn   *conn
	after  func()
}

type callKey struct{}

// CallOf returns the call that a handler is answering.
func CallOf(ctx context.Context) *Call { return ctx.Value(callKey{}).(*Call) }

// Attached is the length of the call's attachment.
func (c *Call) Attached() int64 { return c.conn.unread }

// Receive fills dst with the attachment. One that is not received is passed over.
func (c *Call) Receive(dst []byte) error { return c.conn.receive(dst) }

// Attach sends data with the answer, and then runs after.
func (c *Call) Attach(data []byte, after func()) { c.conn.attachment, c.after = data, after }

// Serve answers a device's calls until the stream ends, is idle or is out of step. While trusted is false, a call can
// have no attachment.
func Serve(ctx context.Context, stream Stream, caller string, trusted func() bool, count func(int), processor thrift.TProcessor) {
	defer context.AfterFunc(ctx, func() { _ = stream.Close() })()
	defer stream.Close()
	c, protocol := newConn(stream, count)
	c.stall, c.answered = Stall, func() error { return nil }
	call := &Call{Caller: caller, conn: c}
	ctx = context.WithValue(ctx, callKey{}, call)
	for more := true; more; {
		if c.readFrame(Idle, objstore.MaxObject) != nil || c.unread > 0 && !trusted() {
			return
		}
		if more, _ = processor.Process(ctx, protocol, protocol); call.after != nil { // an error has gone to the caller, or ends the stream
			call.after()
			call.after = nil
		}
	}
}
