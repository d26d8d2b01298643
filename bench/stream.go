package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/size"
)

const (
	streamMebibytes = 4096
	copiedFiles     = 50
	copiedMebibytes = 20
)

// streamSuite passes many times the quota through a volume, each way, and watches its disk and its memory.
func streamSuite(o options) error {
	return withCloud(o.scratch, func(c *cloud) error {
		fmt.Print("\n| through a small quota (one run) | HarmFS |\n|---|--:|\n")
		note := func(row, figure string) { fmt.Printf("| %s | %s |\n", row, figure) }
		for _, part := range []func(*target, *cloud, func(row, figure string)) error{copyIn, readThrough} {
			t := harmfs("HarmFS")
			if err := t.create(o.scratch); err != nil {
				return err
			}
			err := errors.Join(t.mount(), t.addRemote(c.proxy.Address))
			if err == nil {
				err = part(t, c, note)
			}
			if err = errors.Join(err, t.unmount(), os.RemoveAll(t.home)); err != nil {
				return err
			}
		}
		return nil
	})
}

func copyIn(t *target, _ *cloud, note func(row, figure string)) error {
	if err := t.run("harmonium", "quota", "mnt", "100M"); err != nil {
		return err
	}
	return t.watch(fmt.Sprintf("writing %d files of %d MiB at quota 100M", copiedFiles, copiedMebibytes), note, func() (float64, error) {
		start := time.Now()
		for i := range copiedFiles {
			if err := writeNoise(filepath.Join(t.dir(), fmt.Sprint(i)), byte(i), copiedMebibytes); err != nil {
				return 0, err
			}
		}
		return copiedFiles * copiedMebibytes / time.Since(start).Seconds(), nil
	})
}

func readThrough(t *target, c *cloud, note func(row, figure string)) error {
	path := filepath.Join(t.dir(), "large")
	err := errors.Join(writeNoise(path, 255, streamMebibytes), t.run("harmonium", "quota", "mnt", "256M"), t.run("harmonium", "contract", "mnt"), t.remount())
	if err = errors.Join(err, t.run("harmonium", "status", "mnt")); err != nil {
		return err
	}
	before := c.proxy.Received.Load()
	if err := withFile(path, unix.O_RDONLY, func(fd int) error { return read(fd, make([]byte, smallBytes), 0, noise(255, blockBytes)) }); err != nil {
		return err
	}
	time.Sleep(time.Second) // whatever is fetched ahead counts too
	note("fetched for the first 4 KiB of a 4 GiB file", size.Format(c.proxy.Received.Load()-before))
	return t.watch("reading that file at quota 256M", note, func() (float64, error) { return t.measure("read file", "large") })
}

// watch notes the rate of a job, the most that du says of the store meanwhile, and the daemons' peak memory since the mount.
func (t *target) watch(job string, note func(row, figure string), run func() (float64, error)) error {
	var peak int64
	var sampling sync.WaitGroup
	done := make(chan struct{})
	sampling.Go(func() {
		for {
			var output strings.Builder
			var bytes int64
			_ = execute(t.command("du", "-sB1", ".mnt.harmonium"), &output) // files come and go under it
			_, _ = fmt.Sscan(output.String(), &bytes)
			peak = max(peak, bytes)
			select {
			case <-done:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	})
	rate, err := run()
	close(done)
	sampling.Wait()
	s, unknown := t.status()
	memory, failure := s.daemons(peakMebibytes)
	note(job, fmt.Sprintf("%.0f MiB/s", rate))
	note("… most on disk", size.Format(peak))
	note("… peak memory of both daemons", size.Format(int64(memory*blockBytes)))
	return errors.Join(err, unknown, failure)
}
