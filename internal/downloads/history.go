package downloads

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	_ "modernc.org/sqlite" // the driver
)

const (
	mostBytes   = 4 << 30
	mostRecords = 1_000_000
	// queryPatience bounds the reading of one history, whose views could be made to run for ever.
	queryPatience = time.Minute
)

// queries give, for a history of each name, the path, size and URL of every download, best first. A size of 0 is unknown.
var queries = map[string]string{
	"places.sqlite": `
		SELECT file.content, coalesce((
			SELECT CASE WHEN json_valid(meta.content) THEN CAST(json_extract(meta.content, '$.fileSize') AS INTEGER) END
			FROM moz_annos meta JOIN moz_anno_attributes kind ON kind.id = meta.anno_attribute_id
			WHERE meta.place_id = file.place_id AND kind.name = 'downloads/metaData'), 0), place.url
		FROM moz_annos file JOIN moz_anno_attributes kind ON kind.id = file.anno_attribute_id JOIN moz_places place ON place.id = file.place_id
		WHERE kind.name = 'downloads/destinationFileURI' ORDER BY file.id DESC`,
	// Of a chain of redirects the first link tends to last longest, and the last is worth a try too. State 1 is complete.
	"History": `
		SELECT download.target_path, download.received_bytes, link.url
		FROM downloads download JOIN downloads_url_chains link ON link.id = download.id
		WHERE download.state = 1 AND link.chain_index IN (0, (SELECT max(chain_index) FROM downloads_url_chains WHERE id = download.id))
		ORDER BY download.id DESC, link.chain_index`,
}

// homes are the folders that have browsers' profiles, below the user's own.
var homes = []string{
	".mozilla/firefox", ".config/mozilla/firefox", "snap/firefox/common/.mozilla/firefox", ".var/app/org.mozilla.firefox/.mozilla/firefox", ".librewolf",
	".config/chromium", ".config/google-chrome", ".config/BraveSoftware/Brave-Browser", ".config/microsoft-edge", ".config/vivaldi",
	"snap/chromium/common/chromium", ".var/app/org.chromium.Chromium/config/chromium", ".var/app/com.google.Chrome/config/google-chrome",
}

// findHistories returns the history files of some profiles, or with none those of the user's browsers.
// A profile may also be given as the folder above it, or as its history.
func findHistories(profiles []string) (found []string, err error) {
	if home, err := os.UserHomeDir(); err == nil && len(profiles) == 0 {
		for _, dir := range homes {
			found = append(found, historiesIn(filepath.Join(home, dir), 1)...)
			if settings, err := os.UserConfigDir(); err == nil && settings != filepath.Join(home, ".config") && strings.HasPrefix(dir, ".config/") {
				found = append(found, historiesIn(filepath.Join(settings, strings.TrimPrefix(dir, ".config/")), 1)...)
			}
		}
	}
	for _, profile := range profiles {
		info, err := os.Stat(profile)
		if err != nil {
			return nil, fmt.Errorf("profile %q: %w", profile, errors.Unwrap(err))
		}
		more := historiesIn(profile, 2)
		if info.Mode().IsRegular() && queries[filepath.Base(profile)] != "" {
			more = []string{profile}
		}
		if len(more) == 0 {
			return nil, fmt.Errorf("profile %q has neither Firefox's places.sqlite nor Chromium's History; about:profiles and chrome://version show the folder", profile)
		}
		found = append(found, more...)
	}
	return found, nil
}

func historiesIn(dir string, depth int) (found []string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && queries[entry.Name()] != "" {
			found = append(found, path)
		} else if err == nil && info.IsDir() && depth > 0 {
			found = append(found, historiesIn(path, depth-1)...)
		}
	}
	return found
}

// A Record is one download in a history. One whose path or URL is too long to be of use has neither.
type Record struct {
	Path, URL string
	Size      int64
}

// Read returns a history's downloads. It works on a copy, because a running browser keeps the original locked.
func Read(ctx context.Context, history string) (records []Record, err error) {
	scratch, err := os.MkdirTemp("", "harmonium-history-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	copied := filepath.Join(scratch, "copy")
	if err = snapshot(history, copied); err == nil {
		records, err = query(ctx, copied, queries[filepath.Base(history)])
	}
	if err != nil {
		return nil, fmt.Errorf("the history %q cannot be read: %w", history, err)
	}
	return records, nil
}

// companions are the endings of the files that make up a database. What was committed last may be only in the log.
var companions = []string{"", "-wal", "-journal"}

// snapshot copies a database at a moment when it does not change.
func snapshot(from, to string) error {
	stamps := func() (all []string) {
		for _, ending := range companions {
			if info, err := os.Stat(from + ending); err == nil {
				all = append(all, fmt.Sprint(ending, info.Size(), info.ModTime()))
			}
		}
		return all
	}
	for range 20 {
		before := stamps()
		for _, ending := range companions {
			if err := copyFile(from+ending, to+ending); err != nil && (ending == "" || !errors.Is(err, fs.ErrNotExist)) {
				return err
			}
		}
		if slices.Equal(before, stamps()) {
			return nil
		}
		time.Sleep(50 * time.Millisecond)
	}
	return errors.New("the browser keeps writing to it; close the browser, or retry")
}

func copyFile(from, to string) error {
	_ = os.Remove(to)
	source, err := os.OpenFile(from, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer source.Close()
	if info, err := source.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > mostBytes {
		return errors.New("it is not a regular file of at most 4 GiB")
	}
	target, err := os.Create(to)
	if err != nil {
		return err
	}
	_, err = io.Copy(target, source)
	return errors.Join(err, target.Close())
}

func query(ctx context.Context, path, text string) (records []Record, err error) {
	ctx, cancel := context.WithTimeout(ctx, queryPatience)
	defer cancel()
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path}).String())
	if err != nil {
		return nil, err
	}
	defer db.Close()
	rows, err := db.QueryContext(ctx, text)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var path, address sql.NullString
		var size sql.NullInt64
		if err := rows.Scan(&path, &size, &address); err != nil {
			return nil, err
		}
		if parsed, err := url.Parse(path.String); err == nil && parsed.Scheme == "file" {
			path.String = parsed.Path
		}
		if len(path.String) > syscall.PathMax || len(address.String) > mostURLBytes { // a data: URL has the whole file
			path.String, address.String = "", ""
		}
		if records = append(records, Record{Path: path.String, URL: address.String, Size: size.Int64}); len(records) > mostRecords {
			return nil, fmt.Errorf("it has more than %d downloads", mostRecords)
		}
	}
	return records, rows.Err()
}
