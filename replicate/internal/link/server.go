package link

import (
	"bytes"
	"context"
	"io"
	"os"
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

// Direct is a stream without a network. When the caller begins to read, what it has written goes to deliver, which
// returns the answer.
func Direct(deliver func(request []byte) ([]byte, error)) Stream { return &direct{deliver: deliver} }

type direct struct {
	deliver func([]byte) ([]byte, error)
	request []byte
	answer  bytes.Reader
}

func (d *direct) Write(p []byte) (int, error) {
	d.request = append(d.request, p...)
	return len(p), nil
}

func (d *direct) Read(p []byte) (int, error) {
	if request := d.request; request != nil {
		d.request = nil
		answer, err := d.deliver(request)
		if d.answer.Reset(answer); err != nil {
			return 0, err
		}
	}
	return d.answer.Read(p)
}

func (*direct) Close() error                { return nil }
func (*direct) SetDeadline(time.Time) error { return nil }

// Answer is the other end of Direct: it has serve answer one request.
func Answer(request []byte, serve func(Stream)) ([]byte, error) {
	stream := &recorded{Reader: bytes.NewReader(request)}
	if serve(stream); stream.request == nil {
		return nil, os.ErrClosed
	}
	return stream.request, nil
}

type recorded struct {
	io.Reader
	direct
}

func (r *recorded) Read(p []byte) (int, error) { return r.Reader.Read(p) }
