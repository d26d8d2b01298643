package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// A recipe is some scripts, which run in a volume. $PLAIN has the same inputs on the plain disk.
type recipe struct {
	name, setUp string
	// before comes ahead of each read, which does through a motif what byHand does without.
	before, read, byHand string
}

var recipes = []recipe{
	{"`sort` of a million lines", `harmonium derive sorted -- sort lines`,
		`harmonium contract sorted`, `cat sorted`, `sort "$PLAIN/lines"`},
	{"`gunzip` of the Go source tree, beside `gzip -d`", `harmonium motif create unpacked gunzip source=src.tar.gz`,
		`harmonium contract unpacked`, `cat unpacked`, `gzip -dc "$PLAIN/src.tar.gz"`},
	{"`gzip` of it, beside `gzip`", `harmonium motif create packed gzip source=src.tar`,
		`harmonium contract packed`, `cat packed`, `gzip -c "$PLAIN/src.tar"`},
	{"`url` of 512 MiB on loopback, beside `rclone cat`", `harmonium motif create download url url="$URL/large"`,
		`harmonium contract download`, `cat download`, `rclone cat --config /dev/null --http-url "$URL" :http:large`},
	{"a chain of 20 small commands", `echo 0 >0; for i in $(seq 20); do harmonium derive $i -- cat $((i-1)); done`,
		`harmonium contract $(seq 20)`, `cat 20`, `cd "$PLAIN"; echo 0 >0; for i in $(seq 20); do cat $((i-1)) >$i; done`},
	{"the same, after its first input has changed", `:`,
		`date +%N >0`, `cat 20`, `cd "$PLAIN"; echo 0 >0; for i in $(seq 20); do cat $((i-1)) >$i; done`},
	{"10,000 reads of a small resident one, beside a plain file in the volume", `echo >plain`,
		`cat 20`, `yes 20 | head -10000 | xargs cat`, `yes plain | head -10000 | xargs cat`},
}

// motifSuite reads files that have no copy, each on a new mount, beside running their programs by hand.
func motifSuite(o options) (err error) {
	source, err := goSource()
	if err != nil {
		return err
	}
	t := harmfs("HarmFS")
	if err := t.create(o.scratch); err != nil {
		return err
	}
	plain := filepath.Join(t.home, "data")
	server := httptest.NewServer(http.FileServer(http.Dir(plain)))
	defer server.Close()
	defer func() { err = errors.Join(err, t.unmount(), os.RemoveAll(t.home)) }()
	run := func(script string) (float64, error) {
		unix.Sync()
		began := time.Now()
		err := t.run("env", "LC_ALL=C", "PLAIN="+plain, "URL="+server.URL, "SOURCE="+source, "sh", "-ec", "cd mnt; exec >/dev/null; "+script)
		return time.Since(began).Seconds(), err
	}
	if err := errors.Join(writeNoise(filepath.Join(plain, "large"), 0, coldMebibytes), t.mount()); err != nil {
		return err
	}
	if _, err := run(`seq 1000000 | rev >lines; tar -C "$SOURCE" -cf src.tar .; gzip -k src.tar; cp ./* "$PLAIN"`); err != nil {
		return err
	}
	const ours, byHand = "through the motif", "by hand"
	results := samples{}
	var rows []string
	for _, r := range recipes {
		rows = append(rows, r.name)
		_, err := run(r.setUp)
		for round := 0; err == nil && round < o.rounds; round++ {
			_, err = run(r.before)
			if err = errors.Join(err, t.remount(), t.run("harmonium", "status", "mnt")); err != nil {
				break
			}
			for _, side := range [][2]string{{ours, r.read}, {byHand, r.byHand}} {
				seconds, failure := run(side[1])
				results.add(r.name, side[0], seconds)
				err = errors.Join(err, failure)
			}
		}
		if err != nil {
			return err
		}
	}
	printTable("reading a file that a motif makes", rows, []string{ours, byHand}, func(row, column string) string {
		return fmt.Sprintf("%.0f ms", 1000*results.median(row, column))
	})
	return nil
}
