package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

const (
	steadyCycles, warmCycles = 12, 4
	// The daemons come to rest before they are watched.
	restFor, idleFor = 15 * time.Second, 30 * time.Second
)

// steadySuite does the same work again and again at a tight quota, and then nothing, once.
func steadySuite(o options) error {
	results, columns := samples{}, []string{"with a remote", "and sync and backup"}
	var rows []string
	for i, column := range columns {
		if err := withCloud(o.scratch, func(c *cloud) error {
			t := harmfs(column, "--quota", "8M")
			g := &devices{scratch: o.scratch}
			err := t.create(o.scratch)
			if err == nil {
				err = errors.Join(t.mount(), t.addRemote(c.server.Address))
			}
			if err == nil && i > 0 {
				err = g.replicate(t)
			}
			if err == nil {
				err = t.keepAtIt(func(row string, figure float64) {
					if results.add(row, column, figure); i == 0 {
						rows = append(rows, row)
					}
				})
			}
			return errors.Join(err, t.unmount(), g.close(), os.RemoveAll(t.home))
		}); err != nil {
			return err
		}
	}
	printTable("both daemons", rows, columns, func(row, column string) string { return fmt.Sprintf("%.3g", results.median(row, column)) })
	return nil
}

func (t *target) keepAtIt(note func(row string, figure float64)) error {
	s, err := t.status()
	figure := func(of func(int) (float64, error)) float64 {
		sum, failure := s.daemons(of)
		err = errors.Join(err, failure)
		return sum
	}
	for cycle := 1; err == nil && cycle <= steadyCycles; cycle++ {
		err = errors.Join(t.run("sh", "-ec", "rm -rf mnt/*; bench -workload create -dir mnt"), writeNoise(filepath.Join(t.dir(), "large"), byte(cycle), 32),
			t.run("sh", "-ec", "harmonium quota mnt 8M --wait; bench -workload 'read tree' -dir mnt"))
		if cycle%warmCycles == 0 {
			note(fmt.Sprintf("memory after %d cycles (MiB)", cycle), figure(ownMebibytes))
		}
	}
	time.Sleep(restFor)
	before := figure(processorSeconds)
	time.Sleep(idleFor)
	note("idle: of one core (%)", 100*(figure(processorSeconds)-before)/idleFor.Seconds())
	note("idle: descriptors", figure(descriptors))
	return err
}
