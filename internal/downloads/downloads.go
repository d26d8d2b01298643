// Package downloads finds out where files were downloaded from.
package downloads

import (
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	// originAttribute is what wget --xattr, curl --xattr and some browsers set.
	originAttribute = "user.xdg.origin.url"
	mostURLs        = 3
	mostURLBytes    = 8 << 10
)

// A Download is a file, and the URLs that may still give it, likeliest first.
type Download struct {
	Path string
	Size int64
	URLs []string
}

// Match returns the files at or below a path that the records, or their own attributes, have a URL for. A file that
// has been moved is known by its name and size. skip is asked about each file's absolute path first.
func Match(path string, records []Record, skip func(absolute string) bool) (found []Download, err error) {
	byName := map[string][]Record{}
	for _, r := range records {
		byName[filepath.Base(r.Path)] = append(byName[filepath.Base(r.Path)], r)
	}
	top, err := filepath.EvalSymlinks(path)
	if err == nil {
		top, err = filepath.Abs(top)
	}
	if err != nil {
		return nil, err
	}
	err = filepath.WalkDir(top, func(absolute string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || skip(absolute) {
			return err
		}
		origin, namesakes := originOf(absolute), byName[entry.Name()]
		if origin == "" && len(namesakes) == 0 {
			return nil
		}
		info, err := entry.Info()
		if err != nil || info.Size() == 0 {
			return nil // it has just gone, or has nothing to save
		}
		relative, _ := filepath.Rel(top, absolute)
		d := Download{Path: filepath.Join(path, relative), Size: info.Size()}
		d.add(origin)
		for _, inPlace := range []bool{true, false} {
			for _, r := range namesakes {
				there, _ := os.Stat(r.Path)
				if os.SameFile(info, there) == inPlace && (r.Size == d.Size || inPlace && r.Size <= 0) {
					d.add(r.URL)
				}
			}
		}
		if len(d.URLs) > 0 {
			found = append(found, d)
		}
		return nil
	})
	return found, err
}

func originOf(path string) string {
	value := make([]byte, mostURLBytes)
	length, _ := unix.Getxattr(path, originAttribute, value)
	return strings.Trim(string(value[:max(length, 0)]), "\x00 \t\r\n")
}

// add passes over blob:, data: and whatever else cannot be asked for again.
func (d *Download) add(address string) {
	parsed, err := url.Parse(address)
	if err == nil && (parsed.Scheme == "http" || parsed.Scheme == "https") && len(address) <= mostURLBytes && len(d.URLs) < mostURLs && !slices.Contains(d.URLs, address) {
		d.URLs = append(d.URLs, address)
	}
}
