package main

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rule"
)

// A household is a group to plan for. Its items are already placed, but for a tenth that are new and a device that is lost.
type household struct {
	name          string
	items, places int
	// fill is how much of the devices' room the policies need.
	fill float64
}

var households = []household{
	{"100,000 items, 7 devices, ample room", 100_000, 7, 0.2},
	{"100,000 items, 7 devices, 90% full", 100_000, 7, 0.9},
	{"1,000,000 items, 20 devices, ample room", 1_000_000, 20, 0.2},
	{"1,000,000 items, 20 devices, 90% full", 1_000_000, 20, 0.9},
}

// albums gives the paper's largest problem: 43 policies, which make 78 classes.
const albums = 39

func householdPolicies(budget float64) string {
	var text strings.Builder
	add := func(items, devices, relation string) {
		fmt.Fprintf(&text, "[[policy]]\nitems = '%s'\ndevices = '%s'\n%s\n", items, devices, relation)
	}
	add("age_days >= 0 && size > 0", "*", `copies = ">= 2"`)
	add(`tag.private && kind == "photo"`, "cloud", `copies = "none"`)
	add("*", "cloud", fmt.Sprintf("max_cost = %.2f", budget))
	add("*", "mobile", `max_size = "100T"`)
	for album := range albums {
		add(fmt.Sprintf(`tag.album == "%d"`, album), []string{"fixed", "!mobile", "!cloud", "fixed || mobile"}[album%4], `copies = "any"`)
	}
	return text.String()
}

// files gives the same ones each time.
func (h household) files(yield func(uint64, *rule.Subject) bool) {
	random, now := rand.New(rand.NewPCG(9, 9)), time.Now()
	for i := range h.items {
		s := &rule.Subject{
			Path: "photos/" + strconv.Itoa(i) + ".jpg", Size: 1 + int64(1e6*math.Exp(random.NormFloat64())), Modified: now.Add(-time.Duration(i) * time.Minute), Now: now,
			Tags:  []rule.Pair{{Key: "album", Value: strconv.Itoa(random.IntN(albums))}, {Key: "private", Value: strconv.FormatBool(random.IntN(4) == 0)}},
			Facts: []rule.Pair{{Key: "mime", Value: "image/jpeg"}},
		}
		if !yield(uint64(i), s) {
			return
		}
	}
}

func (h household) furnish() (places []compliance.Place, policies string) {
	random, bytes := rand.New(rand.NewPCG(7, 7)), 0.0
	places = make([]compliance.Place, h.places)
	for mark, s := range h.files {
		// The first of a copy's two places is the lost one if it is past the end.
		first, second := random.IntN(h.places+1), random.IntN(h.places)
		if bytes += float64(s.Size); first < h.places && first != second && mark%10 != 0 {
			places[first].Have = append(places[first].Have, mark)
		}
		places[second].Have = append(places[second].Have, mark)
	}
	rented := 0.0
	for d := range places {
		p := &places[d]
		p.Name, p.Promised, p.Attributes = strconv.Itoa(d), p.Have, []string{[]string{"fixed=true", "mobile=true", "fixed=true", "cloud=true"}[d%4]}
		if p.Room = int64(2 * bytes / h.fill / float64(h.places) * (1 + 0.4*float64(1-d%2*2))); d%4 == 3 {
			p.Attributes, rented = append(p.Attributes, "price=0.02"), rented+0.02*float64(p.Room)/1e9
		}
	}
	return places, householdPolicies(0.9 * rented)
}

// planOnce prints its figures, in a process of its own so that the peak memory is that of one plan.
func planOnce(n int) error {
	places, text := households[n].furnish()
	began := time.Now()
	policies, err := config.ParsePolicies("policies", text)
	if err != nil {
		return err
	}
	outlook, err := compliance.Survey(policies, places, households[n].files)
	if err != nil {
		return err
	}
	outlook.Steps(true)
	took, report := time.Since(began), outlook.Report()
	if len(report.Conflict) > 0 {
		return errors.New(report.Impasse())
	}
	peak, err := peakMebibytes(os.Getpid())
	fmt.Println(report.Classes, report.Copies, took.Seconds(), peak)
	return err
}

func policySuite(o options) error {
	results, columns := samples{}, []string{"classes", "copies to make", "seconds", "peak MiB"}
	var rows []string
	for n, h := range households {
		rows = append(rows, h.name)
		for range o.rounds {
			var output strings.Builder
			if err := execute(exec.Command("bench", "-household", strconv.Itoa(n)), &output); err != nil {
				return err
			}
			for i, field := range strings.Fields(output.String()) {
				figure, _ := strconv.ParseFloat(field, 64)
				results.add(h.name, columns[i], figure)
			}
		}
	}
	printTable("planning", rows, columns, func(row, column string) string {
		return strconv.FormatFloat(results.median(row, column), 'f', map[string]int{"seconds": 2}[column], 64)
	})
	g := &devices{scratch: o.scratch}
	return errors.Join(measureConsistency(g, o.rounds), g.close())
}

// measureConsistency has three devices on loopback. One writes small files, and another then opens them.
func measureConsistency(g *devices, rounds int) (err error) {
	const files = 50
	for _, name := range []string{"a", "b", "c"} {
		t, err := g.add(name, "0")
		if err != nil {
			return err
		} else if err := t.run("harmonium", "sync", "start", "mnt"); err != nil {
			return err
		}
	}
	levels, results := []string{"eventual", "bounded", "sequential"}, samples{}
	const text = "[[consistency]]\nitems = 'ext == \"bounded\"'\nlevel = 'bounded'\nconit = 10\n[[consistency]]\nitems = 'ext == \"sequential\"'\nlevel = 'sequential'\n"
	if err = os.WriteFile(filepath.Join(g.all[0].home, "policies"), []byte(text), 0o644); err == nil {
		err = g.all[0].run("sh", "-ec", "harmonium policy apply mnt policies; echo first > mnt/first.sequential")
	}
	for round := 0; err == nil && round < rounds*len(levels); round++ {
		level := levels[round%len(levels)]
		each := func(column string, t *target, use func(path string) error) {
			began := time.Now()
			for i := 0; err == nil && i < files; i++ {
				err = use(filepath.Join(t.dir(), fmt.Sprint(round, "-", i, ".", level)))
			}
			results.add(level, column, time.Since(began).Seconds()*1000/files)
			err = errors.Join(err, t.run("harmonium", "sync", "now", "mnt"))
		}
		each("write and close (ms)", g.all[0], func(path string) error { return os.WriteFile(path, []byte(path), 0o644) })
		each("open and read (ms)", g.all[1], func(path string) error {
			_, err := os.ReadFile(path)
			return err
		})
	}
	if err == nil {
		printTable("a small file", levels, []string{"write and close (ms)", "open and read (ms)"}, func(row, column string) string { return fmt.Sprintf("%.1f", results.median(row, column)) })
	}
	return err
}
