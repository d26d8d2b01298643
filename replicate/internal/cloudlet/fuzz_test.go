package cloudlet

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

func FuzzQuestion(f *testing.F) {
	random := rand.New(rand.NewPCG(2, 0))
	for field := range reflect.TypeFor[peerwire.Question]().NumField() {
		q := new(peerwire.Question)
		for value := reflect.ValueOf(q).Elem().Field(field); value.IsNil() || len(wire.Encode("", q)) > 2000; {
			garble(random, value)
		}
		f.Add(uint8(field), wire.Encode("", q))
	}
	f.Fuzz(func(t *testing.T, caller uint8, message []byte) {
		n, q := newMaster(4), new(peerwire.Question)
		bytes := rig.Allocated(func() {
			if wire.Decode(message, q) != nil {
				return
			}
			if reply, err := n.Answer(t.Context(), idOf(int(caller%4)), q); err == nil && wire.Decode(wire.Encode("", reply), new(peerwire.Reply)) != nil {
				t.Errorf("the reply %v cannot be read", reply)
			}
		})
		if bytes > objstore.MaxObject {
			t.Errorf("it takes %d bytes of memory", bytes)
		}
	})
}
