package main

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/store"
)

const parityMebibytes = 512

// paritySuite is section 5.4 of the thesis: what each level of parity adds to the writes.
func paritySuite(o options) error {
	source, err := goSource()
	if err != nil {
		return err
	}
	results, levels := samples{}, []string{"1%", "2%", "5%", "10%", "25%", "50%", "100%"}
	columns := []string{"a large file, %", "the Go tree, resident, %", "contracted, %", "making it, MiB/s", "scrub, MiB/s"}
	for range o.rounds {
		for _, level := range levels {
			figures, err := measureParity(o.scratch, source, level)
			if err != nil {
				return err
			}
			for i, figure := range figures {
				results.add(level, columns[i], figure)
			}
		}
	}
	printTable("parity", levels, columns, func(row, column string) string {
		return strconv.FormatFloat(results.median(row, column), 'f', strings.Count(column, "%"), 64)
	})
	return nil
}

// measureParity returns a figure for each column. An overhead is by du.
func measureParity(scratch, source, level string) (figures [5]float64, err error) {
	t := harmfs("HarmFS")
	if err := errors.Join(t.create(scratch), t.mount()); err != nil {
		return figures, err
	}
	defer func() { err = errors.Join(err, t.unmount(), disk.RemoveTree(t.home)) }()
	s := store.Store(filepath.Join(t.home, ".mnt.harmonium"))
	used := func(dir string) float64 { return float64(disk.Usage(dir)) }
	scrub := func() (mebibytesPerSecond float64) {
		unix.Sync()
		began := time.Now()
		err = errors.Join(err, t.run("harmonium", "scrub", "mnt"))
		return parityMebibytes / time.Since(began).Seconds()
	}
	large := filepath.Join(t.dir(), "large")
	err = errors.Join(t.run("harmonium", "set", "mnt", "parity="+level), writeNoise(large, 0, parityMebibytes))
	figures[3], figures[4] = scrub(), scrub()
	figures[0] = 100 * used(s.Parity()) / used(s.Files())
	err = errors.Join(err, os.Remove(large), t.run("cp", "-a", source, "mnt/src"))
	scrub()
	figures[1] = 100 * (used(s.Parity()) + used(s.Objects())) / used(s.Files())
	err = errors.Join(err, t.run("harmonium", "contract", "mnt"))
	scrub()
	figures[2] = 100 * used(s.Parity()) / used(s.Objects())
	return figures, err
}
