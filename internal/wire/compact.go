package wire

import (
	"bytes"
	"context"
	"errors"

	"github.com/apache/thrift/lib/go/thrift"
)

// Encode appends a struct to prefix, in Thrift's compact protocol.
func Encode(prefix string, value thrift.TStruct) []byte {
	buffer := &thrift.TMemoryBuffer{Buffer: bytes.NewBufferString(prefix)}
	_ = value.Write(context.Background(), thrift.NewTCompactProtocolConf(buffer, nil)) // memory takes any write
	return buffer.Bytes()
}

// Decode undoes Encode, for data without the prefix.
func Decode(data []byte, value thrift.TStruct) error {
	limits := &thrift.TConfiguration{MaxMessageSize: int32(min(len(data)+1, 1<<30))}
	protocol := NewCompact(&thrift.TMemoryBuffer{Buffer: bytes.NewBuffer(data)}, limits)
	protocol.structs = allowanceFor(uint64(len(data)))
	return value.Read(context.Background(), protocol)
}

// A message may have freeStructs, and one more for each bytesPerStruct. Those of which there can be more take over 20.
const freeStructs, bytesPerStruct = 1 << 15, 16

var errTooDense = errors.New("it has too many structs for its length")

// An allowance is how many more structs a message may have.
type allowance uint64

func allowanceFor(bytes uint64) allowance { return allowance(freeStructs + bytes/bytesPerStruct) }

func (a *allowance) take() error {
	if *a == 0 {
		return errTooDense
	}
	*a--
	return nil
}

// Compact is the compact protocol, with a bound on what a message takes in memory: an empty struct is one byte, and
// may be decoded to hundreds.
type Compact struct {
	*thrift.TCompactProtocol
	structs allowance
}

// NewCompact takes a transport whose remaining bytes are those of one message.
func NewCompact(transport thrift.TTransport, limits *thrift.TConfiguration) *Compact {
	return &Compact{TCompactProtocol: thrift.NewTCompactProtocolConf(transport, limits)}
}

// ReadMessageBegin implements thrift.TProtocol.
func (c *Compact) ReadMessageBegin(ctx context.Context) (string, thrift.TMessageType, int32, error) {
	c.structs = allowanceFor(c.Transport().RemainingBytes())
	return c.TCompactProtocol.ReadMessageBegin(ctx)
}

// ReadStructBegin implements thrift.TProtocol.
func (c *Compact) ReadStructBegin(ctx context.Context) (string, error) {
	if err := c.structs.take(); err != nil {
		return "", err
	}
	return c.TCompactProtocol.ReadStructBegin(ctx)
}

// Binary is the binary protocol over frames, with the same bound as Compact.
type Binary struct {
	*thrift.TBinaryProtocol
	structs allowance
}

// ReadMessageBegin implements thrift.TProtocol.
func (b *Binary) ReadMessageBegin(ctx context.Context) (string, thrift.TMessageType, int32, error) {
	name, kind, sequence, err := b.TBinaryProtocol.ReadMessageBegin(ctx)
	b.structs = allowanceFor(b.Transport().RemainingBytes()) // only now has the frame come in
	return name, kind, sequence, err
}

// ReadListBegin implements thrift.TProtocol. It refuses a list before there is memory for it.
func (b *Binary) ReadListBegin(ctx context.Context) (thrift.TType, int, error) {
	kind, size, err := b.TBinaryProtocol.ReadListBegin(ctx)
	if err == nil && kind == thrift.STRUCT && allowance(size) > b.structs {
		err = errTooDense
	}
	return kind, size, err
}

// ReadStructBegin implements thrift.TProtocol.
func (b *Binary) ReadStructBegin(ctx context.Context) (string, error) {
	if err := b.structs.take(); err != nil {
		return "", err
	}
	return b.TBinaryProtocol.ReadStructBegin(ctx)
}
