package test

import (
	"io"
	"maps"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// callHollow makes every call of a service with no arguments, and then with empty structs for them.
func callHollow(t *testing.T, socket string, service thrift.TProcessor) {
	for _, name := range slices.Sorted(maps.Keys(service.ProcessorMap())) {
		for structs := range int16(4) {
			conn, err := net.Dial("unix", socket)
			if err != nil {
				t.Fatalf("before %s: %v", name, err)
			}
			ctx, out := t.Context(), thrift.NewTBinaryProtocolConf(thrift.NewTFramedTransportConf(thrift.NewStreamTransportW(conn), nil), nil)
			must(t, conn.SetDeadline(time.Now().Add(time.Minute)), out.WriteMessageBegin(ctx, name, thrift.CALL, 1))
			for id := range structs {
				must(t, out.WriteFieldBegin(ctx, "", thrift.STRUCT, id+1), out.WriteFieldStop(ctx))
			}
			must(t, out.WriteFieldStop(ctx), out.Flush(ctx))
			if _, err := io.ReadFull(conn, make([]byte, 1)); err != nil {
				t.Errorf("%s with %d structs has no answer: %v", name, structs, err)
			}
			conn.Close()
		}
	}
}

func TestNoCallThatLacksItsArgumentsEndsADaemon(t *testing.T) {
	v := device(t, "a", "0")
	v.write("f", text(1, 100*kib))
	harmonium(t, "sync", "start", v.dir)
	s, folder, devices := store.Store(v.store), wire.NewFolderProcessor(nil), wire.NewDevicesProcessor(nil)
	delete(folder.ProcessorMap(), "awaitChanges") // it has none, and waits
	callHollow(t, s.RuntimeSocket(), wire.NewRuntimeProcessor(nil))
	callHollow(t, s.ShimSocket(), wire.NewShimProcessor(nil))
	callHollow(t, s.FolderSocket(), folder)
	callHollow(t, s.DevicesSocket(), devices)
	callHollow(t, startShared(t, "1G").socket, wire.NewDaemonProcessor(nil))
	if v.status().RuntimePID != v.runtimePID {
		t.Error("the runtime has been started again")
	}
	v.expect("f", text(1, 100*kib))
}
