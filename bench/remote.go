package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

const (
	coldMebibytes = 512
	farLatency    = 20 * time.Millisecond
	getColumn     = "bare GET"
)

// remoteSuite reads a large file and a tree that are only in S3, each on a new mount.
func remoteSuite(o options) error {
	return withCloud(o.scratch, func(c *cloud) error {
		sample, err := os.MkdirTemp(o.scratch, "sample")
		if err != nil {
			return err
		}
		defer os.RemoveAll(sample)
		if err := fillSample(sample, c); err != nil {
			return err
		}
		c.proxy.Set(rig.Faults{Latency: farLatency})
		results := samples{}
		var rows, columns []string
		// From afar, rclone would take ten minutes a round over the whole tree.
		for _, link := range []struct{ label, address, tree string }{{"", c.server.Address, "src"}, {", " + farLatency.String() + " away", c.proxy.Address, "src/net"}} {
			large, tree := "large file"+link.label+" (MiB/s)", "`"+link.tree+"`"+link.label+" (trees a minute)"
			rows = append(rows, large, tree)
			if columns, err = readCold(o, sample, link.address, link.tree, func(column string, fileRate, treeRate float64) {
				results.add(large, column, fileRate)
				results.add(tree, column, 60*treeRate)
			}); err != nil {
				return err
			}
		}
		printTable("cold read from S3", rows, columns, func(row, column string) string {
			switch rate, ours := results.median(row, column), results.median(row, "HarmFS"); {
			case rate == 0:
				return ""
			case column == "HarmFS" || ours == 0:
				return fmt.Sprintf("%.1f", rate)
			default:
				return fmt.Sprintf("%.1f (%.2f×)", rate, ours/rate)
			}
		})
		return nil
	})
}

// fillSample makes the files, and uploads plain copies of them.
func fillSample(sample string, c *cloud) error {
	source, err := goSource()
	if err != nil {
		return err
	}
	here := &target{home: sample}
	return errors.Join(
		writeNoise(filepath.Join(sample, "large"), 0, coldMebibytes), here.run("cp", "-a", source, "src"),
		here.run("rclone", "copy", "--config", "/dev/null", ".", rcloneRemote(c.server.Address)),
	)
}

// readCold measures every target against the server at an address, and returns their names.
func readCold(o options, sample, address, tree string, record func(column string, fileRate, treeRate float64)) (names []string, err error) {
	rclone := []string{"rclone", "mount", rcloneRemote(address), "mnt", "--cache-dir", "cache", "--config", "/dev/null", "--vfs-cache-mode"}
	ours := harmfs("HarmFS")
	targets, names := o.choose(ours,
		&target{name: "rclone", daemon: append(slices.Clip(rclone), "full")}, &target{name: "rclone, no cache", daemon: append(slices.Clip(rclone), "off")},
		&target{name: getColumn},
	)
	for _, t := range targets {
		if err := t.create(o.scratch); err != nil {
			return nil, err
		}
		defer os.RemoveAll(t.home)
		if t == ours {
			if err := errors.Join(t.mount(), t.addRemote(address), t.run("cp", "-a", sample+"/.", "mnt"), t.unmount()); err != nil {
				return nil, err
			}
		}
	}
	return names, interleave(targets, o.rounds, func(t *target) (err error) {
		if t.name == getColumn {
			rate, err := bareGet(address, "large")
			record(t.name, rate, 0)
			return err
		}
		var rates [2]float64
		for i, job := range [][2]string{{"read file", "large"}, {"read tree", tree}} {
			if t == ours {
				err = errors.Join(t.mount(), t.run("harmonium", "contract", "mnt"), t.unmount())
			}
			if err = errors.Join(err, os.RemoveAll(filepath.Join(t.home, "cache")), t.mount()); err == nil {
				rates[i], err = t.measure(job[0], job[1])
			}
			if err = errors.Join(err, t.unmount()); err != nil {
				return err
			}
		}
		record(t.name, rates[0], rates[1])
		return nil
	})
}
