package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

func goSource() (string, error) {
	var goroot strings.Builder
	err := execute(exec.Command("go", "env", "GOROOT"), &goroot)
	return strings.TrimSpace(goroot.String()) + "/src/", err
}

// treeSuite reads the Go source tree on a new mount, resident and contracted.
func treeSuite(o options) error {
	source, err := goSource()
	if err != nil {
		return err
	}
	const resident, cached, dropped = "resident", "store in memory", "caches dropped"
	targets := []*target{harmfs(resident), harmfs("contracted"), harmfs("contracted, quota 0", "--quota", "0")}
	var rows []string
	for _, t := range targets {
		rows = append(rows, t.name)
		err := t.create(o.scratch)
		if err == nil {
			err = t.mount()
		}
		if err == nil {
			err = t.run("cp", "-a", source, "mnt/src")
		}
		if err = errors.Join(err, t.unmount()); err != nil {
			return err
		}
	}
	results := samples{}
	read := func(t *target, column string) (err error) {
		defer func() { err = errors.Join(err, t.unmount()) }()
		if t.name != resident {
			if err := errors.Join(t.mount(), t.run("harmonium", "contract", "mnt"), t.unmount()); err != nil {
				return err
			}
		}
		unix.Sync()
		if column == dropped {
			err = os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0)
		} else {
			err = t.run("find", ".mnt.harmonium", "-type", "f", "-exec", "cat", "{}", "+")
		}
		if err = errors.Join(err, t.mount()); err != nil {
			return err
		}
		rate, err := t.measure("read tree", "")
		results.add(t.name, column, 1/rate)
		return err
	}
	err = interleave(targets, o.rounds, func(t *target) error { return errors.Join(read(t, cached), read(t, dropped)) })
	if err != nil {
		return err
	}
	printTable("reading the Go source tree", rows, []string{cached, dropped}, func(row, column string) string {
		seconds := results.median(row, column)
		return fmt.Sprintf("%.2f s (%.2f×)", seconds, seconds/results.median(resident, column))
	})
	return nil
}
