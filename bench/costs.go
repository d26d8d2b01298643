package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"time"
)

// Each file has 1 MiB, and the quota has room for about a third of them.
const (
	costlyFiles, cheapFiles = 8, 56
	costsQuota              = "28M"
	warmingReads, costReads = 100, 200
)

// costSuite reads files that are computed or downloaded, all equally often, under two policies.
func costSuite(o options) error {
	served, err := os.MkdirTemp(o.scratch, "served")
	if err != nil {
		return err
	}
	defer os.RemoveAll(served)
	for i := range cheapFiles {
		err = errors.Join(err, writeNoise(filepath.Join(served, strconv.Itoa(costlyFiles+i)), byte(i), 1))
	}
	server := httptest.NewServer(http.FileServer(http.Dir(served)))
	defer server.Close()
	results, policies := samples{}, []string{"lru", "gdsf"}
	for round := 0; err == nil && round < o.rounds; round++ {
		for _, policy := range policies {
			err = errors.Join(err, readMix(o.scratch, server.URL, policy, uint64(round), results))
		}
	}
	if err == nil {
		printTable(fmt.Sprint(costReads, " reads"), []string{"seconds", "reads that ran a command"}, policies, func(row, column string) string {
			return fmt.Sprintf("%.3g", results.median(row, column))
		})
	}
	return err
}

func readMix(scratch, url, policy string, seed uint64, results samples) (err error) {
	t := harmfs("HarmFS", "--policy", policy)
	if err := errors.Join(t.create(scratch), t.mount()); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, t.unmount(), os.RemoveAll(t.home)) }()
	// The command notes each of its runs outside the volume.
	runs := filepath.Join(t.home, "data", "runs")
	for i := 0; err == nil && i < costlyFiles+cheapFiles; i++ {
		args := []string{"harmonium", "motif", "create", fmt.Sprint("mnt/", i), "url", fmt.Sprint("url=", url, "/", i)}
		if i < costlyFiles {
			args = append(args[:4], "command", "--", "sh", "-c", fmt.Sprintf(`echo >>"$0"; seq %d 600000 | rev | sort | tail -c 1M`, i*1000), runs)
		}
		err = t.run(args...)
	}
	err = errors.Join(err, t.run("harmonium", "quota", "mnt", costsQuota, "--wait"))
	random, spent := rand.New(rand.NewPCG(seed, 1)), time.Duration(0)
	for i := -warmingReads; err == nil && i < costReads; i++ {
		if i == 0 {
			spent, err = 0, os.Truncate(runs, 0)
		}
		began := time.Now()
		_, failure := os.ReadFile(filepath.Join(t.dir(), strconv.Itoa(random.IntN(costlyFiles+cheapFiles))))
		spent, err = spent+time.Since(began), errors.Join(err, failure)
		time.Sleep(20 * time.Millisecond) // a program does something with what it has read
	}
	noted, failure := os.ReadFile(runs)
	results.add("seconds", policy, spent.Seconds())
	results.add("reads that ran a command", policy, float64(len(noted)))
	return errors.Join(err, failure)
}
