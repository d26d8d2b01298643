package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
)

// keyValues is what goleveldb and HarmKV have in common.
type keyValues interface {
	leveldb.Reader
	Put(key, value []byte, wo *opt.WriteOptions) error
	CompactRange(util.Range) error
	Close() error
}

type valueShape struct {
	name        string
	count, size int
	// derived gives HarmKV each value by a motif, and measures only reads.
	derived bool
}

var valueShapes = []valueShape{
	{"300,000 of 100 B", 300_000, 100, false}, {"20,000 of 4 KiB", 20_000, 4 << 10, false},
	{"20,000 of 100 B, with motifs", 20_000, 100, true}, {"20,000 of 4 KiB, with motifs", 20_000, 4 << 10, true},
}

const (
	plainLevelDB = "goleveldb"
	// getsPerTurn is short, so that the machine's moods fall on all alike.
	getsPerTurn, turns = 5000, 20
)

// valueOf is half noise and half repeats, as in LevelDB's own benchmark.
func valueOf(key []byte, size int) []byte {
	var seed [32]byte
	copy(seed[:], key)
	half := make([]byte, size/2)
	_, _ = rand.NewChaCha8(seed).Read(half)
	return bytes.Repeat(half, 2)
}

func openKeyValues(name, dir string, size int) (keyValues, error) {
	if name == plainLevelDB {
		return leveldb.OpenFile(dir, nil)
	}
	return harmkv.Open(dir, harmkv.Options{Quota: map[string]string{"HarmKV, quota": "10G"}[name], Templates: map[string]harmkv.Template{
		"value": func(_ context.Context, key []byte, _ [][]byte) ([]byte, error) { return valueOf(key, size), nil },
	}})
}

func kvSuite(o options) error {
	columns, results := []string{plainLevelDB, "HarmKV", "HarmKV, quota"}, samples{}
	var rows []string
	for _, shape := range valueShapes {
		if !shape.derived {
			rows = append(rows, "Put, "+shape.name)
		}
		rows = append(rows, "Get, "+shape.name)
		for round := range o.rounds {
			first := round % len(columns)
			if err := shape.measure(o.scratch, slices.Concat(columns[first:], columns[:first]), results); err != nil {
				return err
			}
		}
	}
	printTable("per second", rows, columns, func(row, column string) string {
		rate := results.median(row, column)
		if column == plainLevelDB {
			return fmt.Sprintf("%.0f", rate)
		}
		return fmt.Sprintf("%.0f (%.2f)", rate, rate/results.median(row, plainLevelDB))
	})
	return nil
}

func (shape valueShape) measure(scratch string, names []string, results samples) (err error) {
	keys, values := make([][]byte, shape.count), make([][]byte, shape.count)
	for i, n := range rand.Perm(shape.count) {
		keys[i] = fmt.Appendf(nil, "%016d", n)
		values[i] = valueOf(keys[i], shape.size)
	}
	dbs := map[string]keyValues{}
	for _, name := range names {
		dir, failure := os.MkdirTemp(scratch, "kv")
		if failure != nil {
			return failure
		}
		defer os.RemoveAll(dir)
		db, failure := openKeyValues(name, dir, shape.size)
		if failure != nil {
			return failure
		}
		defer func() { err = errors.Join(err, db.Close()) }()
		unix.Sync()
		runtime.GC()
		began := time.Now()
		if err := shape.fill(db, keys, values); err != nil {
			return err
		}
		results.add("Put, "+shape.name, name, float64(shape.count)/time.Since(began).Seconds())
		if dbs[name] = db; db.CompactRange(util.Range{}) != nil {
			return errors.New(name + " cannot be compacted")
		}
	}
	took := map[string]time.Duration{}
	for range turns {
		for _, name := range names {
			began := time.Now()
			for range getsPerTurn {
				i := rand.IntN(shape.count)
				if got, err := dbs[name].Get(keys[i], nil); err != nil || !bytes.Equal(got, values[i]) {
					return errors.Join(err, errors.New(name+" gave a wrong value"))
				}
			}
			took[name] += time.Since(began)
		}
	}
	for name, total := range took {
		results.add("Get, "+shape.name, name, turns*getsPerTurn/total.Seconds())
	}
	return nil
}

func (shape valueShape) fill(db keyValues, keys, values [][]byte) error {
	input := []byte("input")
	err := db.Put(input, nil, nil)
	for i := 0; err == nil && i < len(keys); i++ {
		if elastic, ok := db.(*harmkv.DB); ok && shape.derived {
			err = elastic.Derive(keys[i], harmkv.Motif{Template: "value", State: keys[i], Inputs: [][]byte{input}})
		} else {
			err = db.Put(keys[i], values[i], nil)
		}
	}
	return err
}
