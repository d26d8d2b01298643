package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

const (
	scanRow      = "the first device reads it (s)"
	browsableRow = "browsable on the new device (s)"
	copiedRow    = "fully copied (s)"
	editRow      = "an edit arrives (s)"
)

// until returns how long it was until something held.
func until(every time.Duration, holds func() bool) (float64, error) {
	began := time.Now()
	for ; !holds(); time.Sleep(every) {
		if time.Since(began) > 3*time.Minute {
			return 0, errors.New("a sync has not ended in three minutes")
		}
	}
	return time.Since(began).Seconds(), nil
}

// filesIn takes the stat of each.
func filesIn(dir string) (names []string) {
	_ = filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error { // what is missing is not counted
		if err == nil && info.Mode().IsRegular() {
			names = append(names, strings.TrimPrefix(path, dir))
		}
		return nil
	})
	return names
}

// editArrives is from a write on one device until the other reads it.
func editArrives(from, to string) (float64, error) {
	time.Sleep(2 * time.Second)
	if err := os.WriteFile(filepath.Join(from, "src/go.mod"), []byte("edited"), 0o644); err != nil {
		return 0, err
	}
	return until(10*time.Millisecond, func() bool {
		data, _ := os.ReadFile(filepath.Join(to, "src/go.mod"))
		return string(data) == "edited"
	})
}

func syncSuite(o options) error {
	source, err := goSource()
	results := samples{}
	for i := 0; err == nil && i < 2*o.rounds; i++ {
		name, measure := "Harmonium", syncHarmonium
		if i%2 == 1 {
			name, measure = "Syncthing", syncSyncthing
		}
		err = measure(o.scratch, source, func(row string, seconds float64, failure error) error {
			results.add(row, name, seconds)
			return failure
		})
	}
	if err != nil {
		return err
	}
	printTable("the Go source tree", []string{scanRow, browsableRow, copiedRow, editRow}, []string{"Harmonium", "Syncthing", "times sooner"}, func(row, column string) string {
		if column == "times sooner" {
			return fmt.Sprintf("%.1f", results.median(row, "Syncthing")/results.median(row, "Harmonium"))
		}
		return fmt.Sprintf("%.2f", results.median(row, column))
	})
	return idleSuite(o)
}

type noter func(row string, seconds float64, err error) error

func copyTree(source, dir string) error {
	defer unix.Sync()
	return execute(exec.Command("sh", "-ec", `cp -a "$0" "$1/src"; chmod -R u+w "$1/src"`, source, dir), io.Discard)
}

func sameTree(source, dir string) error {
	return execute(exec.Command("diff", "-r", source, dir+"/src"), io.Discard)
}

func syncHarmonium(scratch, source string, note noter) (err error) {
	g := &devices{scratch: scratch}
	defer func() { err = errors.Join(err, g.close()) }()
	first, err := g.add("first", "0")
	if err != nil {
		return err
	} else if err := copyTree(source, first.dir()); err != nil {
		return err
	}
	seconds, err := first.seconds("harmonium sync start mnt; harmonium sync now mnt")
	if err = note(scanRow, seconds, err); err != nil {
		return err
	}
	files := filesIn(first.dir())
	second, err := g.add("second", "0")
	if unix.Sync(); err != nil {
		return err
	}
	began := time.Now()
	if err := second.run("harmonium", "sync", "start", "mnt"); err != nil {
		return err
	}
	_, err = until(10*time.Millisecond, func() bool {
		_, missing := os.Lstat(second.dir() + slices.Max(files))
		return missing == nil && len(filesIn(second.dir())) == len(files)
	})
	if err = note(browsableRow, time.Since(began).Seconds(), err); err == nil {
		err = second.run("sh", "-ec", `harmonium sync now mnt; harmonium status mnt --json | grep -q '"contracted_items":0,'`)
	}
	if err = note(copiedRow, time.Since(began).Seconds(), err); err == nil {
		err = sameTree(source, second.dir())
	}
	if err != nil {
		return err
	}
	seconds, err = editArrives(first.dir(), second.dir())
	return note(editRow, seconds, err)
}

// syncSyncthing starts its clock only once the two are connected. A tree is browsable there when it has been copied.
func syncSyncthing(scratch, source string, note noter) (err error) {
	first, err := newSyncthing(scratch)
	second, failure := newSyncthing(scratch)
	defer func() { err = errors.Join(err, first.close(), second.close()) }()
	if err = errors.Join(err, failure, copyTree(source, first.folder())); err == nil {
		err = first.start(second)
	}
	if err != nil {
		return err
	}
	const every = 100 * time.Millisecond
	files := len(filesIn(first.folder()))
	seconds, err := until(every, func() bool { return first.has(files) })
	if err = note(scanRow, seconds, err); err == nil {
		unix.Sync()
		err = second.start(first)
	}
	if err == nil {
		_, err = until(10*time.Millisecond, func() bool { return second.connected(first) })
	}
	if err != nil {
		return err
	}
	seconds, err = until(every, func() bool { return second.has(files) })
	if err = errors.Join(note(browsableRow, seconds, err), note(copiedRow, seconds, nil), sameTree(source, second.folder())); err != nil {
		return err
	}
	seconds, err = editArrives(first.folder(), second.folder())
	return note(editRow, seconds, err)
}

// idleSuite counts the bytes of a sync with nothing to do.
func idleSuite(o options) error {
	rows, columns, figures := []string{"one session (bytes)", "all of `sync now`, both ways, on the wire (bytes)", "`sync now` (ms)"}, []string{"1,000 files", "100,000 files"}, samples{}
	for i, files := range []int{1000, 100_000} {
		g := &devices{scratch: o.scratch}
		if err := errors.Join(idleSync(g, files, o.rounds, func(row int, figure int64) { figures.add(rows[row], columns[i], float64(figure)) }), g.close()); err != nil {
			return err
		}
	}
	printTable("nothing to do", rows, columns, func(row, column string) string { return fmt.Sprintf("%.0f", figures.median(row, column)) })
	return nil
}

func idleSync(g *devices, files, rounds int, note func(row int, figure int64)) error {
	first, err := g.add("first", "0")
	for i := 0; err == nil && i < files; i++ {
		dir := filepath.Join(first.dir(), fmt.Sprint(i/500))
		err = errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), fmt.Append(nil, i), 0o644))
	}
	if err != nil {
		return err
	}
	var self struct{ Addresses []string }
	if err := first.report(&self, "peer", "list"); err != nil {
		return err
	}
	proxy, err := rig.NewProxy(self.Addresses[0], 1)
	if err != nil {
		return err
	}
	defer proxy.Close()
	if err := first.run("sh", "-ec", `harmonium peer start mnt --advertise "$0"; harmonium sync start mnt`, proxy.Address); err != nil {
		return err
	}
	second, err := g.add("second", "0") // it has dialled, so the one connection is through the proxy
	if err == nil {
		err = second.run("sh", "-ec", "harmonium sync start mnt; harmonium sync now mnt; sleep 2; harmonium sync now mnt")
	}
	for i := 0; err == nil && i < rounds; i++ {
		var status struct {
			Items    int
			Replicas []struct {
				Bytes int64 `json:"session_bytes"`
			}
		}
		before, began := proxy.Sent.Load()+proxy.Received.Load(), time.Now()
		if err = second.report(&status, "sync", "now"); err == nil && status.Items != files {
			err = fmt.Errorf("%d of %d files have synced", status.Items, files)
		}
		if err == nil {
			note(0, status.Replicas[0].Bytes)
			note(1, proxy.Sent.Load()+proxy.Received.Load()-before)
			note(2, time.Since(began).Milliseconds())
		}
	}
	return err
}

// report reads the first object that a command prints about the target.
func (t *target) report(into any, command ...string) error {
	var output strings.Builder
	if err := execute(t.command(slices.Concat([]string{"harmonium"}, command, []string{"mnt", "--json"})...), &output); err != nil {
		return err
	}
	return json.NewDecoder(strings.NewReader(output.String())).Decode(into)
}
