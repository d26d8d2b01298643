package link

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// emptyStructs is a list of so many, and the end of the struct that it is in.
func emptyStructs(n int) []byte {
	return append(binary.AppendUvarint([]byte{0xf0 | thrift.COMPACT_STRUCT}, uint64(n)), make([]byte, n+1)...)
}

// answered runs a call that gets this frame for an answer.
func answered(frame []byte, call func(*Client) error) (bool, error) {
	return NewClient(Direct(func([]byte) ([]byte, error) { return frame, nil }), func(int) {}).Do(context.Background(), time.Minute, call)
}

func exchange(c *Client) error {
	_, err := c.Exchange(context.Background(), nil)
	return err
}

// exchanged is the frame that answers a first exchange with a list.
func exchanged(list []byte) []byte {
	message := slices.Concat([]byte("\x82\x41\x01\x08exchange\x09\x00"), list)
	return slices.Concat(binary.AppendUvarint(nil, uint64(len(message))), []byte{0}, message)
}

func TestEmptyStructsCannotFillTheMemory(t *testing.T) {
	var err error
	survey := append([]byte{2<<4 | thrift.COMPACT_LIST}, emptyStructs(MaxMessage)...)
	if bytes := rig.Allocated(func() { err = wire.Decode(survey, new(peerwire.Survey)) }); err == nil || bytes > 40*len(survey) {
		t.Errorf("a survey takes %d bytes: %v", bytes, err)
	}
	if _, err := answered(exchanged(emptyStructs(MaxMessage/2)), exchange); err == nil || !strings.Contains(err.Error(), "too many structs") {
		t.Error("a message:", err)
	}
}

func TestTheDensestLongListsAreRead(t *testing.T) {
	const n = 100_000
	for _, value := range []thrift.TStruct{
		&peerwire.Request{Fragments: slices.Repeat([]*peerwire.Fragment{{Items: make([]byte, 16)}}, n)},
		&wire.Recipe{Traits: &wire.Traits{}, Account: &wire.Account{}, Inputs: slices.Repeat([]*wire.Input{{}}, n)},
		&peerwire.Version{Tags: slices.Repeat([]*peerwire.Pair{{Key: []byte("k")}}, 128<<10/6)},
	} {
		if err := wire.Decode(wire.Encode("", value), value); err != nil {
			t.Errorf("%T: %v", value, err)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	f.Add(exchanged(emptyStructs(20)))
	f.Add(exchanged(binary.AppendUvarint([]byte{0xf0 | thrift.COMPACT_STRUCT}, 1<<30)))
	f.Add(binary.AppendUvarint([]byte{0}, 1<<40))
	f.Add([]byte("\x16\x00\x82\x41\x01\x08exchange\x1c\x15\x02\x18\x03\x1b[H\x00\x00"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		var err error
		if bytes := rig.Allocated(func() { _, err = answered(frame, exchange) }); bytes > 2*MaxMessage+100*len(frame) {
			t.Errorf("it takes %d bytes of memory", bytes)
		}
		if err != nil && (Printable(err.Error()) != err.Error() || len(err.Error()) > 2500) {
			t.Errorf("the error %q is not fit for a terminal", err)
		}
	})
}
