package main

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/chart"
)

const (
	elasticFiles = 8000
	phaseLength  = 30 * time.Second
	// In the last part of a phase, the footprint has followed the quota.
	settledPart = 10 * time.Second
	sampleEvery = 500 * time.Millisecond
)

// latencies are in microseconds.
type latencies []float64

func (l latencies) percentile(p int) float64 {
	return slices.Sorted(slices.Values(l))[(len(l)-1)*p/100]
}

func (l latencies) mean() (mean float64) {
	for _, each := range l {
		mean += each / float64(len(l))
	}
	return mean
}

// elasticSuite is section 6.5 of the thesis: a trace of opens, with no limit, a tight one, and none again.
// Its own trace is not public, so these are drawn from Zipf distributions. With the first, misses are rare, as there.
func elasticSuite(o options) error {
	return withCloud(o.scratch, func(c *cloud) error {
		for i, exponent := range []float64{2, 1.5} {
			results, rows := samples{}, []string{"no limit", "a fifth of the files' size", "no limit again"}
			for round := range o.rounds {
				plot, err := replayPhases(o.scratch, c, exponent, uint64(round), rows, results)
				if err == nil && i+round == 0 {
					err = os.WriteFile(o.plot, plot.SVG(), 0o644)
				}
				if err != nil {
					return err
				}
			}
			columns := []string{"footprint, MiB", "median open, µs", "of the first phase's", "in the last 10 s", "mean open", "95%", "mean open and read"}
			printTable(fmt.Sprint("opens with exponent ", exponent), rows, columns, func(row, column string) string {
				return strconv.FormatFloat(results.median(row, column), 'f', map[string]int{"median open, µs": 1, "of the first phase's": 2, "in the last 10 s": 2}[column], 64)
			})
		}
		fmt.Println("\nThe first round is drawn in", o.plot)
		return nil
	})
}

func replayPhases(scratch string, c *cloud, exponent float64, seed uint64, phases []string, results samples) (plot chart.Chart, err error) {
	t := harmfs("HarmFS")
	if err := errors.Join(t.create(scratch), t.mount()); err != nil {
		return plot, err
	}
	defer func() { err = errors.Join(err, t.unmount(), os.RemoveAll(t.home)) }()
	random, noise := rand.New(rand.NewPCG(seed, 1)), rand.NewChaCha8([32]byte{byte(seed)})
	paths, buffer, total := make([]string, elasticFiles), make([]byte, 4<<20), 0
	err = t.addRemote(c.server.Address)
	for i, name := range random.Perm(elasticFiles) {
		data := buffer[:min(1+int(16384*math.Exp(1.5*random.NormFloat64())), len(buffer))]
		_, _ = noise.Read(data)
		paths[i], total = filepath.Join(t.dir(), strconv.Itoa(name/100), strconv.Itoa(name)), total+len(data)
		if err = errors.Join(err, os.MkdirAll(filepath.Dir(paths[i]), 0o755), os.WriteFile(paths[i], data, 0o644)); err != nil {
			return plot, err
		}
	}
	unix.Sync()
	zipf := rand.NewZipf(random, exponent, 4, elasticFiles-1)
	plot = chart.Chart{Title: "HarmFS with an S3 remote, under a changing quota", XLabel: "seconds"}
	footprint, median, mean := chart.Line{Name: "footprint"}, chart.Line{Name: "median open"}, chart.Line{Name: "mean open and read"}
	var unlimited float64
	began := time.Now()
	for i, quota := range []string{"none", strconv.Itoa(total / 5), "none"} {
		plot.Marks = append(plot.Marks, chart.Mark{X: time.Since(began).Seconds(), Label: phases[i]})
		var opens, reads latencies
		var used float64
		settled := 0
		err = t.run("harmonium", "quota", "mnt", quota)
		for end := time.Now().Add(phaseLength); err == nil && time.Now().Before(end); {
			from := len(opens)
			if time.Until(end) > settledPart {
				settled = from
			}
			for next := time.Now().Add(sampleEvery); err == nil && time.Now().Before(next); {
				var open, read float64
				open, read, err = openAndRead(paths[zipf.Uint64()], buffer)
				opens, reads = append(opens, open), append(reads, read)
			}
			var output strings.Builder
			_ = execute(t.command("du", "-sk", ".mnt.harmonium"), &output) // a pack may vanish under it
			_, failure := fmt.Sscan(output.String(), &used)
			at := time.Since(began).Seconds()
			footprint.Points, err = append(footprint.Points, [2]float64{at, used / 1024}), errors.Join(err, failure)
			median.Points = append(median.Points, [2]float64{at, opens[from:].percentile(50)})
			mean.Points = append(mean.Points, [2]float64{at, reads[from:].mean()})
		}
		if err != nil {
			return plot, err
		} else if i == 0 {
			unlimited = opens.percentile(50)
		}
		for column, figure := range map[string]float64{
			"footprint, MiB": used / 1024, "median open, µs": opens.percentile(50), "of the first phase's": opens.percentile(50) / unlimited,
			"in the last 10 s": opens[settled:].percentile(50) / unlimited, "mean open": opens.mean(), "95%": opens.percentile(95), "mean open and read": reads.mean(),
		} {
			results.add(phases[i], column, figure)
		}
	}
	plot.Panels = []chart.Panel{{YLabel: "MiB, by du", Lines: []chart.Line{footprint}}, {YLabel: "µs", Lines: []chart.Line{median, mean}}}
	return plot, nil
}

// openAndRead returns the microseconds to the end of the open, and to the end of the file.
func openAndRead(path string, buffer []byte) (open, read float64, err error) {
	began := time.Now()
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return 0, 0, &os.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	open = time.Since(began).Seconds() * 1e6
	for n := 1; n > 0 && err == nil; {
		n, err = unix.Read(fd, buffer)
	}
	return open, time.Since(began).Seconds() * 1e6, err
}
