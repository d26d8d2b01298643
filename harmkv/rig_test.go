package harmkv_test

import (
	"bytes"
	"context"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/disk"
)

func must(t testing.TB, errs ...error) {
	t.Helper()
	for _, err := range errs {
		if err != nil {
			t.Fatal(err)
		}
	}
}

// text is letters that zstd halves and Snappy does not.
func text(seed uint64, length int) []byte {
	random, data := rand.New(rand.NewPCG(seed, 0)), make([]byte, length)
	for i := range data {
		data[i] = 'a' + byte(random.IntN(16))
	}
	return data
}

// shift joins its inputs, and adds the first byte of its state to each byte.
func shift(_ context.Context, state []byte, inputs [][]byte) ([]byte, error) {
	joined := bytes.Join(inputs, nil)
	for i := range joined {
		joined[i] += state[0]
	}
	return joined, nil
}

func shifted(by byte, inputs ...[]byte) []byte {
	output, _ := shift(context.Background(), []byte{by}, inputs)
	return output
}

func shifting(by byte, inputs ...string) harmkv.Motif {
	m := harmkv.Motif{Template: "shift", State: []byte{by}}
	for _, key := range inputs {
		m.Inputs = append(m.Inputs, []byte(key))
	}
	return m
}

// A database has the template shift, whose runs it counts.
type database struct {
	*harmkv.DB
	t       *testing.T
	dir     string
	options harmkv.Options
	runs    atomic.Int64
}

func open(t *testing.T, o harmkv.Options) *database {
	d := &database{t: t, dir: t.TempDir(), options: o}
	if o.Templates == nil {
		d.options.Templates = map[string]harmkv.Template{}
	}
	d.options.Templates["shift"] = func(ctx context.Context, state []byte, inputs [][]byte) ([]byte, error) {
		d.runs.Add(1)
		return shift(ctx, state, inputs)
	}
	d.open()
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func (d *database) open() {
	d.t.Helper()
	db, err := harmkv.Open(d.dir, d.options)
	must(d.t, err)
	d.DB, d.options.Quota = db, ""
}

func (d *database) reopen() {
	d.t.Helper()
	must(d.t, d.Close())
	d.open()
}

func (d *database) put(key string, value []byte) {
	d.t.Helper()
	must(d.t, d.Put([]byte(key), value, nil))
}

func (d *database) derive(key string, m harmkv.Motif) {
	d.t.Helper()
	must(d.t, d.Derive([]byte(key), m))
}

func (d *database) contract(keys ...string) {
	d.t.Helper()
	for _, key := range keys {
		must(d.t, d.Contract([]byte(key)))
		if !d.contracted(key) {
			d.t.Fatalf("%q is resident", key)
		}
	}
}

func (d *database) contracted(key string) bool {
	d.t.Helper()
	contracted, err := d.Contracted([]byte(key))
	must(d.t, err)
	return contracted
}

func (d *database) expect(key string, want []byte) {
	d.t.Helper()
	if got, err := d.Get([]byte(key), nil); err != nil || !bytes.Equal(got, want) {
		d.t.Fatalf("%q has %d bytes, %.20q, %v; want %d, %.20q", key, len(got), got, err, len(want), want)
	}
}

func (d *database) settle(quota string) harmkv.Status {
	d.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	must(d.t, d.SetQuota(quota))
	status, err := d.Settle(ctx)
	must(d.t, err)
	return status
}

// copies is the disk that compressed copies take.
func (d *database) copies() int64 { return disk.Usage(d.dir+"/harmonium/objects") - 4096 }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never came about that %s", what)
		}
	}
}

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// configure reopens the database with other settings.
func (d *database) configure(settings string) {
	must(d.t, os.WriteFile(d.dir+"/harmonium/harmonium.toml", []byte(settings), 0o600))
	d.reopen()
}

func (d *database) harden(quota string) { d.configure("hard = true\nquota = '" + quota + "'") }
