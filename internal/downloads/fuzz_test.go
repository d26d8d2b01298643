package downloads

import (
	"bytes"
	"database/sql"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// histories returns a Firefox's and a Chromium's, each with one download.
func histories(t testing.TB, path, address string, size int64) (files []string) {
	dir := t.TempDir()
	for _, h := range [][3]string{
		{"places.sqlite", (&url.URL{Scheme: "file", Path: path}).String(), `
			CREATE TABLE moz_places AS SELECT 1 id, $2 url;
			CREATE TABLE moz_anno_attributes AS SELECT 1 id, 'downloads/destinationFileURI' name UNION SELECT 2, 'downloads/metaData';
			CREATE TABLE moz_annos AS SELECT 1 id, 1 place_id, 1 anno_attribute_id, $1 content UNION SELECT 2, 1, 2, json_object('fileSize', $3)`},
		{"History", path, `
			CREATE TABLE downloads AS SELECT 1 id, $1 target_path, $3 received_bytes, 1 state;
			CREATE TABLE downloads_url_chains AS SELECT 1 id, 0 chain_index, $2 url`},
	} {
		files = append(files, filepath.Join(dir, h[0]))
		db, err := sql.Open("sqlite", files[len(files)-1])
		if err == nil {
			_, err = db.Exec("PRAGMA page_size = 512; PRAGMA synchronous = OFF;"+h[2], h[1], address, size)
			err = errors.Join(err, db.Close())
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return files
}

// FuzzDownload has both browsers record a download, which must read back the same.
func FuzzDownload(f *testing.F) {
	f.Add("a b%20#?.iso", "https://example.org/a.iso", int64(5))
	f.Add("a.png", "data:"+strings.Repeat("a", mostURLBytes), int64(0))
	f.Fuzz(func(t *testing.T, name, address string, size int64) {
		want := Record{Path: "/downloads/" + name, URL: address, Size: size}
		if len(name) > 255 || strings.ContainsRune(name+address, 0) {
			return
		}
		files := histories(t, want.Path, address, size)
		if len(address) > mostURLBytes {
			want = Record{Size: size}
		}
		for _, history := range files {
			if got, err := Read(t.Context(), history); err != nil || !slices.Equal(got, []Record{want}) {
				t.Errorf("%s has %+v: %v", filepath.Base(history), got, err)
			}
		}
	})
}

// FuzzHistory damages a database. A failure must name it, and it must be left as it is.
func FuzzHistory(f *testing.F) {
	for _, history := range histories(f, "/downloads/a.iso", "https://example.org/a.iso", 5) {
		data, err := os.ReadFile(history)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(filepath.Base(history) == "History", data)
	}
	f.Fuzz(func(t *testing.T, chromium bool, data []byte) {
		history := filepath.Join(t.TempDir(), map[bool]string{true: "History", false: "places.sqlite"}[chromium])
		if err := os.WriteFile(history, data, 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(t.Context(), history); err != nil && !strings.Contains(err.Error(), history) {
			t.Error(err)
		}
		if after, err := os.ReadFile(history); err != nil || !bytes.Equal(after, data) {
			t.Error("it has been changed:", err)
		}
	})
}
