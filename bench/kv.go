package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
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
	gets         = 200_000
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
		keys, values := make([][]byte, shape.count), make([][]byte, shape.count)
		for i, n := range rand.Perm(shape.count) {
			keys[i] = fmt.Appendf(nil, "%016d", n)
			values[i] = valueOf(keys[i], shape.size)
		}
		for turn := range o.rounds * len(columns) {
			name := columns[(turn+turn/len(columns))%len(columns)]
			putRate, getRate, err := shape.measure(o.scratch, name, keys, values)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			results.add("Put, "+shape.name, name, putRate)
			results.add("Get, "+shape.name, name, getRate)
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

// measure has only one database open, so that none pays for another's memory or background work.
func (shape valueShape) measure(scratch, name string, keys, values [][]byte) (putRate, getRate float64, err error) {
	dir, err := os.MkdirTemp(scratch, "kv")
	if err != nil {
		return 0, 0, err
	}
	defer os.RemoveAll(dir)
	db, err := openKeyValues(name, dir, shape.size)
	if err != nil {
		return 0, 0, err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	rate := func(count int, work func() error) float64 {
		unix.Sync()
		runtime.GC()
		began := time.Now()
		err = errors.Join(err, work())
		return float64(count) / time.Since(began).Seconds()
	}
	putRate = rate(len(keys), func() error { return shape.fill(db, keys, values) })
	err = errors.Join(err, db.CompactRange(util.Range{}))
	getRate = rate(gets, func() error {
		for range gets {
			i := rand.IntN(len(keys))
			if got, err := db.Get(keys[i], nil); err != nil || !bytes.Equal(got, values[i]) {
				return errors.Join(err, errors.New("a value is wrong"))
			}
		}
		return nil
	})
	return putRate, getRate, err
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
