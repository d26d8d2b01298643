package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
)

// fresh marks a workload that runs first thing on a new mount, when the kernel has cached nothing of it.
const fresh = ", fresh mount"

// replicated syncs with a second device, which also keeps its backup and shares the machine.
const replicated = "HarmFS, sync and backup"

const meanRow = "geometric mean of the first nine"

func residentSuite(o options) error {
	loopback := []string{"loopback", "-q", "mnt", "data"}
	harmfsUser := harmfs("HarmFS, user")
	harmfsUser.user = true
	targets, columns := o.choose(
		&target{name: "disk"},
		&target{name: "loopback", daemon: loopback},
		&target{name: "rclone", daemon: []string{"rclone", "mount", "data", "mnt", "--vfs-cache-mode", "full", "--cache-dir", "cache", "--config", "/dev/null"}},
		harmfs("HarmFS"),
		harmfs(replicated),
		harmfs("HarmFS, no passthrough", "--no-passthrough"),
		&target{name: "loopback, user", daemon: loopback, user: true},
		harmfsUser,
	)
	warm := []string{"create", "stat", "open-read-close", "tree walk", "sequential write", "sequential read", "random read", "random write", "unlink"}
	cold := []string{"stat" + fresh, "open-read-close" + fresh, "tree walk" + fresh, "sequential read" + fresh, "random read" + fresh}
	order := slices.Concat(warm[:len(warm)-1], cold, []string{"tree walk (untimed)", "unlink"})
	results := samples{}
	err := interleave(targets, o.rounds, func(t *target) (err error) {
		if err := t.create(o.scratch); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, t.unmount(), os.RemoveAll(t.home)) }()
		if err = t.mount(); err == nil && t.name == replicated {
			g := &devices{scratch: o.scratch}
			defer func() { err = errors.Join(err, g.close()) }()
			err = g.replicate(t)
		}
		for i := 0; err == nil && i < len(order); i++ {
			name, remount := strings.CutSuffix(order[i], fresh)
			if remount {
				err = t.remount()
			}
			if err == nil {
				var rate float64
				rate, err = t.measure(strings.TrimSuffix(name, " (untimed)"), "")
				results.add(order[i], t.name, rate)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	printTable("per second (sequential: MiB)", slices.Concat(warm, cold), columns, func(row, column string) string {
		return fmt.Sprintf("%.0f", results.median(row, column))
	})
	var pairs []string
	for _, pair := range [][2]string{
		{"HarmFS", "loopback"}, {"HarmFS", "disk"}, {replicated, "HarmFS"}, {"HarmFS, no passthrough", "rclone"}, {"HarmFS, user", "loopback, user"}, {"HarmFS, user", "rclone"},
	} {
		if slices.Contains(columns, pair[0]) && slices.Contains(columns, pair[1]) {
			pairs = append(pairs, pair[0]+" ÷ "+pair[1])
		}
	}
	printTable("ratio", slices.Concat(warm, []string{meanRow}, cold), pairs, func(row, pair string) string {
		ours, theirs, _ := strings.Cut(pair, " ÷ ")
		rows, product := []string{row}, 1.0
		if row == meanRow {
			rows = warm
		}
		for _, row := range rows {
			product *= results.median(row, ours) / results.median(row, theirs)
		}
		return fmt.Sprintf("%.2f", math.Pow(product, 1/float64(len(rows))))
	})
	return nil
}

func (g *devices) replicate(t *target) error {
	other, err := g.add("other", "10G")
	if err == nil {
		err = other.run("harmonium", "sync", "start", "mnt")
	}
	if err != nil {
		return err
	}
	return t.run("sh", "-ec", `harmonium peer start mnt --name measured --listen 127.0.0.1:0; harmonium peer join mnt "$(harmonium peer invite "$0")"
		harmonium sync start mnt; harmonium backup start mnt`, other.dir())
}
