package link

import (
	"bytes"
	"io"
	"os"
	"time"
)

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
