package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// scaleSuite takes volumes of two sizes through their life, once.
func scaleSuite(o options) error {
	results, columns := samples{}, []string{"100,000 files", "1,000,000 files"}
	var rows []string
	for i, files := range []int{100_000, 1_000_000} {
		rows = nil
		err := liveAtScale(o.scratch, files, func(row string, figure float64) {
			rows = append(rows, row)
			results.add(row, columns[i], figure)
			results.add(row, "each", figure/float64(files))
		})
		if err != nil {
			return err
		}
	}
	printTable("one volume", rows, append(columns, "per file, of the first"), func(row, column string) string {
		if each := results[[2]string{row, "each"}]; results[[2]string{row, column}] == nil {
			return fmt.Sprintf("%.2f", each[1]/each[0])
		}
		return fmt.Sprintf("%.4g", results.median(row, column))
	})
	return nil
}

func liveAtScale(scratch string, files int, record func(string, float64)) (err error) {
	t := harmfs("HarmFS")
	if err := t.create(scratch); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, t.run("harmonium", "unmount", "mnt"), os.RemoveAll(t.home)) }()
	path := func(i int) string { return filepath.Join(t.dir(), strconv.Itoa(i/500), strconv.Itoa(i)) }
	content := func(i int) []byte { return fmt.Append(nil, strings.Repeat(fmt.Sprintln("a line of file", i), 60)) }
	timed := func(row string, work func() error) {
		if began := time.Now(); err == nil {
			err = work()
			record(row+", s", time.Since(began).Seconds())
		}
	}
	var runtimePeak, shimPeak float64
	notePeaks := func() {
		s, failure := t.status()
		runtime, runtimeFailure := peakMebibytes(s.RuntimePID)
		shim, shimFailure := peakMebibytes(s.MountPID)
		runtimePeak, shimPeak, err = max(runtimePeak, runtime), max(shimPeak, shim), errors.Join(err, failure, runtimeFailure, shimFailure)
	}
	remount := func(state string) {
		notePeaks()
		timed("unmount, "+state, func() error { return t.run("harmonium", "unmount", "mnt") })
		unix.Sync()
		err = errors.Join(err, os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
		timed("mount until a file is read, "+state, func() error {
			return t.run("sh", "-ec", `harmonium mount mnt; cat "$0"`, path(1))
		})
		timed("its scan in the background, "+state, func() error { _, err := t.status(); return err })
	}
	err = t.run("harmonium", "mount", "mnt")
	timed("write the files", func() (err error) {
		for i := 0; i < files && err == nil; i++ {
			if i%500 == 0 {
				err = os.Mkdir(filepath.Dir(path(i)), 0o755)
			}
			err = errors.Join(err, os.WriteFile(path(i), content(i), 0o644))
		}
		return err
	})
	remount("resident")
	timed("contract to an eighth", func() error { return t.run("harmonium", "quota", "mnt", strconv.Itoa(files*512), "--wait") })
	remount("contracted")
	timed("read one in fifty, and delete them", func() error {
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(files)[:files/50] {
			if got, err := os.ReadFile(path(i)); err != nil || string(got) != string(content(i)) {
				return errors.Join(err, fmt.Errorf("%s reads wrong", path(i)))
			} else if err := os.Remove(path(i)); err != nil {
				return err
			}
		}
		return nil
	})
	time.Sleep(10 * time.Second) // for the reclaim that follows
	notePeaks()
	record("the runtime's peak memory, MiB", runtimePeak)
	record("the shim's peak memory, MiB", shimPeak)
	return err
}
