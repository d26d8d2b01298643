package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

const cloudletMebibytes = 256

// cloudletSuite compares a cloudlet of two lenders with its remote alone, which is 20 ms away.
func cloudletSuite(o options) error {
	columns, results := []string{"remote", "cloudlet"}, samples{}
	var rows []string
	for round := range o.rounds {
		for _, column := range columns {
			note := func(row string, figure float64) {
				if results.add(row, column, figure); round == 0 && column == columns[0] {
					rows = append(rows, row)
				}
			}
			if err := withCloud(o.scratch, func(c *cloud) error {
				g := &devices{scratch: o.scratch}
				return errors.Join(readFromLab(g, c, column == "cloudlet", note), g.close())
			}); err != nil {
				return err
			}
		}
	}
	printTable("S3 from 20 ms away", rows, columns, func(row, column string) string { return fmt.Sprintf("%.1f", results.median(row, column)) })
	return nil
}

func readFromLab(g *devices, c *cloud, cloudlet bool, note func(string, float64)) error {
	c.proxy.Set(rig.Faults{Latency: 20 * time.Millisecond})
	owner, err := g.add("owner", "0")
	if err == nil {
		err = owner.addRemote(c.proxy.Address)
	}
	for i := 0; err == nil && cloudlet && i < 2; i++ {
		_, err = g.add(fmt.Sprint("lender", i), "4G")
	}
	if err == nil && cloudlet {
		err = owner.run("harmonium", "cloudlet", "start", "mnt", "--remote", "cloud", "--availability", "0.96", "--delay", "1h")
	}
	if err != nil {
		return err
	} else if err := writeNoise(filepath.Join(owner.dir(), "large"), 0, cloudletMebibytes); err != nil {
		return err
	}
	contracting, err := owner.seconds("harmonium contract mnt")
	if err = errors.Join(err, owner.remount()); err != nil {
		return err
	}
	before := c.proxy.Received.Load()
	rate, err := owner.measure("read file", "large")
	note("contract a large file (MiB/s)", cloudletMebibytes/contracting)
	note("read it (MiB/s)", rate)
	note("… sent by the server (MiB)", float64(c.proxy.Received.Load()-before)/blockBytes)
	if err = errors.Join(err, owner.run("harmonium", "contract", "mnt"), owner.remount()); err != nil {
		return err
	}
	const reads = 64
	began := time.Now()
	err = withFile(filepath.Join(owner.dir(), "large"), unix.O_RDONLY, func(fd int) (err error) {
		for i := 0; err == nil && i < reads; i++ {
			_, err = unix.Pread(fd, make([]byte, smallBytes), int64(i*37%reads)*cloudletMebibytes/reads*blockBytes)
		}
		return err
	})
	note("read 4 KiB at random (ms)", time.Since(began).Seconds()*1000/reads)
	return err
}
