// Package notes keeps small records durably, each as a JSON file with a version.
package notes

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
)

const version = 1

// Notes is a directory of them.
type Notes struct {
	Store objstore.Store
	// Where is for errors.
	Where string
}

// In returns the notes in a directory, which is made with the first of them.
func In(dir string) Notes { return Notes{Store: folder{directory.Store(dir)}, Where: dir} }

type folder struct{ directory.Store }

// Put first removes what an interrupted one has left.
func (f folder) Put(ctx context.Context, name string, data []byte, pace objstore.Pace) error {
	infos, err := f.List(ctx, "")
	if errors.Is(err, objstore.ErrNotFound) {
		err = disk.MakeDir(string(f.Store))
	}
	for _, info := range infos {
		if strings.HasPrefix(info.Name, name) && strings.HasSuffix(info.Name, objstore.PartSuffix) {
			_ = f.Delete(ctx, info.Name) // it only takes room
		}
	}
	if err != nil {
		return err
	}
	return f.Store.Put(ctx, name, data, pace)
}

type envelope struct {
	Version int `json:"version"`
	Note    any `json:"note"`
}

// Load leaves the note as it is if there is none.
func (n Notes) Load(name string, note any) error {
	data, err := objstore.ReadWhole(context.Background(), n.Store, name+".json")
	if errors.Is(err, objstore.ErrNotFound) {
		return nil
	} else if e := (envelope{Note: note}); err == nil && (json.Unmarshal(data, &e) != nil || e.Version != version) {
		return fmt.Errorf("%s/%s.json is damaged, or of a newer format; restore it from a backup, or upgrade harmonium", n.Where, name)
	}
	return err
}

// Save replaces a note.
func (n Notes) Save(name string, note any) error {
	data, err := json.Marshal(envelope{version, note})
	if err == nil {
		err = n.Store.Put(context.Background(), name+".json", append(data, '\n'), nil)
	}
	if err != nil {
		return fmt.Errorf("%s/%s.json cannot be written: %w", n.Where, name, err)
	}
	return nil
}

// Delete removes a note.
func (n Notes) Delete(name string) error { return n.Store.Delete(context.Background(), name+".json") }
