package rpc

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func frame(message []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(message))), message...)
}

// message is a call, without its frame.
func message(arguments thrift.TStruct) []byte {
	ctx, buffer := context.Background(), thrift.NewTMemoryBuffer()
	protocol := thrift.NewTBinaryProtocolConf(buffer, nil)
	_ = errors.Join(protocol.WriteMessageBegin(ctx, "call", thrift.CALL, 1), arguments.Write(ctx, protocol)) // memory takes any write
	return buffer.Bytes()
}

func receive(message []byte, arguments thrift.TStruct) error {
	protocol := serverProtocol(&thrift.TMemoryBuffer{Buffer: bytes.NewBuffer(frame(message))})
	if _, _, _, err := protocol.ReadMessageBegin(context.Background()); err != nil {
		return err
	}
	return arguments.Read(context.Background(), protocol)
}

func TestACallHasFewStructsForItsLength(t *testing.T) {
	const many = 1 << 20
	start := message(new(wire.FolderLookArgs))
	empty := append(binary.BigEndian.AppendUint32(start[:len(start)-5], many), make([]byte, many+1)...)
	var err error
	if taken := rig.Allocated(func() { err = receive(empty, new(wire.FolderLookArgs)) }); err == nil || !strings.Contains(err.Error(), "too many structs") || taken > 16*many {
		t.Errorf("it takes %d bytes of memory: %v", taken, err)
	}
	smallest := &wire.FolderStockArgs{Contents: slices.Repeat([]*wire.Part{{}}, many/4)}
	if err := receive(message(smallest), new(wire.FolderStockArgs)); err != nil {
		t.Error(err)
	}
}

func FuzzCall(f *testing.F) {
	node := &wire.Node{Name: []byte("a"), Inode: &wire.Inode{Attributes: []*wire.Attribute{{Name: []byte("user.a")}}}}
	kinds := []func() thrift.TStruct{
		func() thrift.TStruct { return &wire.FolderLookArgs{Nodes: []*wire.Node{node}} },
		func() thrift.TStruct { return &wire.ShimRestoreArgs{Steps: []*wire.Restoration{{Node: node}}} },
		func() thrift.TStruct { return &wire.RuntimeFetchArgs{Ranges: []*wire.Range{{Item: 1}}} },
		func() thrift.TStruct { return &wire.DevicesStartSyncArgs{Ignore: []string{"*.tmp"}} },
		func() thrift.TStruct { return &wire.DaemonClaimArgs{Claim: &wire.Claim{Gains: []*wire.Gain{{}}}} },
	}
	for i, kind := range kinds {
		f.Add(uint8(i), message(kind()))
	}
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		kind := kinds[int(which)%len(kinds)]
		got, again := kind(), kind()
		var err error
		if taken := rig.Allocated(func() { err = receive(data, got) }); taken > 1<<20+512*len(data) {
			t.Fatalf("%d bytes take %d of memory", len(data), taken)
		} else if err != nil {
			return
		}
		if err := receive(message(got), again); err != nil || !bytes.Equal(message(again), message(got)) {
			t.Errorf("%v comes back as %v: %v", got, again, err)
		}
	})
}
