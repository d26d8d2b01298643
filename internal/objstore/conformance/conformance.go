// Package conformance is the tests that every object store passes.
package conformance

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/patient"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

// Run gives each test a new store. open also returns where the store's files are, and its proxy if it has one.
func Run(t *testing.T, open func(*testing.T) (objstore.Store, string, *rig.Proxy)) {
	for name, test := range map[string]func(*testing.T, objstore.Store, string, *rig.Proxy){
		"ranges":          objectsComeBackInAnyRange,
		"listing":         aListingHasEveryPageAndOnlyItsOwnDirectory,
		"interrupted put": anInterruptedPutLeavesNoObject,
		"faults":          faultsInTheConnection,
	} {
		t.Run(name, func(t *testing.T) {
			store, data, p := open(t)
			defer store.Close()
			must(t, store.MakeDir(t.Context(), "d"), store.MakeDir(t.Context(), "d"))
			test(t, store, data, p)
		})
	}
}

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func noise(length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(length)}).Read(data)
	return data
}

func objectsComeBackInAnyRange(t *testing.T, store objstore.Store, _ string, _ *rig.Proxy) {
	ctx, data := t.Context(), noise(3<<20+17)
	paced := 0
	must(t, store.Put(ctx, "d/x", noise(5), nil), store.Put(ctx, "d/x", data, func(n int) error { paced += n; return nil }))
	if info, err := store.Stat(ctx, "d/x"); err != nil || info.Size != int64(len(data)) || paced != len(data) {
		t.Errorf("%+v, %v, paced %d", info, err, paced)
	}
	var readers sync.WaitGroup
	for _, r := range [][2]int{{0, len(data)}, {0, 1}, {1, 1}, {len(data) - 1, 1}, {70000, 1 << 20}} {
		readers.Go(func() {
			got := make([]byte, r[1])
			if err := store.Get(ctx, "d/x", int64(r[0]), got, nil); err != nil || !bytes.Equal(got, data[r[0]:][:r[1]]) {
				t.Errorf("range %v: wrong bytes (%v)", r, err)
			}
		})
	}
	readers.Wait()
	for _, offset := range []int{len(data) - 5, len(data), len(data) + 9} {
		if err := store.Get(ctx, "d/x", int64(offset), make([]byte, 10), nil); !errors.Is(err, objstore.ErrShort) {
			t.Errorf("a range at %d: %v", offset, err)
		}
	}
	must(t, store.Delete(ctx, "d"), store.Delete(ctx, "d/x"), store.Delete(ctx, "d/x"))
	_, statErr := store.Stat(ctx, "d/x")
	if err := store.Get(ctx, "d/x", 0, make([]byte, 1), nil); !errors.Is(err, objstore.ErrNotFound) || !errors.Is(statErr, objstore.ErrNotFound) {
		t.Errorf("a deleted object: %v, %v", err, statErr)
	}
}

func aListingHasEveryPageAndOnlyItsOwnDirectory(t *testing.T, store objstore.Store, data string, _ *rig.Proxy) {
	ctx := t.Context()
	must(t, store.MakeDir(ctx, "d/sub"), store.MakeDir(ctx, "dd"), store.Put(ctx, "d/sub/x", noise(1), nil), store.Put(ctx, "dd/x", noise(1), nil))
	const count = 4200
	for i := range count {
		must(t, os.WriteFile(filepath.Join(data, "d", fmt.Sprint(i)), []byte(fmt.Sprint(i)), 0o600))
	}
	infos, err := store.List(ctx, "d")
	names := map[string]bool{}
	for _, info := range infos {
		if info.Size == int64(len(info.Name)) {
			names[info.Name] = true
		}
	}
	if err != nil || len(infos) != count || len(names) != count {
		t.Errorf("%d objects, %d as they should be, %v", len(infos), len(names), err)
	}
}

func anInterruptedPutLeavesNoObject(t *testing.T, store objstore.Store, _ string, _ *rig.Proxy) {
	sent := 0
	err := store.Put(t.Context(), "d/x", noise(2<<20), func(n int) error {
		if sent += n; sent > 1<<20 {
			return errors.New("interrupted")
		}
		return nil
	})
	if _, statErr := store.Stat(t.Context(), "d/x"); err == nil || !errors.Is(statErr, objstore.ErrNotFound) {
		t.Errorf("%v, then %v", err, statErr)
	}
}

// A broken connection must never pass for an answer: "missing" and "short" would be taken for damage.
func faultsInTheConnection(t *testing.T, inner objstore.Store, _ string, p *rig.Proxy) {
	if p == nil {
		t.Skip("it has no connection")
	}
	ctx, data := t.Context(), noise(300<<10)
	store, hasty := patient.New(inner, patient.Options{Stall: time.Minute}), patient.New(inner, patient.Options{Stall: 2 * time.Second})
	for i := range 3 {
		must(t, store.Put(ctx, fmt.Sprint("d/", i), data, nil))
	}
	p.Set(rig.Faults{CutEvery: 400 << 10})
	for i := range 60 {
		got := make([]byte, len(data))
		putErr, getErr := inner.Put(ctx, "d/1", data, nil), inner.Get(ctx, "d/1", 0, got, nil)
		if err := errors.Join(putErr, getErr); getErr == nil && !bytes.Equal(got, data) ||
			errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort) || errors.Is(err, objstore.ErrRefused) {
			t.Fatalf("round %d: %v", i, err)
		}
	}
	p.Set(rig.Faults{Hang: true})
	if err := hasty.Get(ctx, "d/0", 0, make([]byte, 10), nil); !errors.As(err, new(patient.Stall)) || p.Cuts.Load() < 10 {
		t.Errorf("%v, after %d cuts", err, p.Cuts.Load())
	}
	p.Set(rig.Faults{})
	must(t, store.Get(ctx, "d/0", 0, make([]byte, 10), nil))
}
