package wire

import (
	"bytes"
	"context"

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
	return value.Read(context.Background(), thrift.NewTCompactProtocolConf(&thrift.TMemoryBuffer{Buffer: bytes.NewBuffer(data)}, limits))
}
