package object

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
)

func missing(hash Hash) error {
	return fmt.Errorf("the store is %w: no pack holds blob %.16s", ErrDamaged, hash)
}

// Get implements Blobs.
func (r *Repo) Get(hash Hash, scratch []byte) ([]byte, error) {
	var tried []place
	var failure error
	// The places are looked up anew after each failure, because a rewrite may have moved the blob meanwhile.
	for {
		places := r.places(hash)
		i := slices.IndexFunc(places, func(at place) bool { return !slices.Contains(tried, at) })
		if i < 0 {
			return nil, cmp.Or(failure, missing(hash))
		}
		data, err := r.getAt(hash, places[i], scratch)
		if err == nil {
			return data, nil
		}
		tried, failure = append(tried, places[i]), err
	}
}

func (r *Repo) getAt(hash Hash, at place, scratch []byte) (data []byte, err error) {
	if f := at.frame; len(f.blobs) == 1 && scratch != nil {
		data, err = r.decode(f, scratch[:0:len(scratch)])
	} else {
		data, err = r.decoded.Get(f, func() ([]byte, error) { return r.decode(f, nil) })
	}
	if err != nil {
		return nil, err
	}
	if data = data[at.offset:][:at.length]; Sum(data) != hash {
		r.decoded.Drop(at.frame)
		return nil, at.frame.damaged()
	}
	return data, nil
}

func (r *Repo) decode(f *frame, dst []byte) ([]byte, error) {
	buffer := r.codec.buffer()
	defer r.codec.buffers.Put(buffer)
	stored, err := r.readFrame(f, buffer[:])
	if err != nil {
		return nil, err
	}
	return r.codec.decode(f, stored, dst)
}

// readFrame returns a frame's stored bytes, unchecked.
func (r *Repo) readFrame(f *frame, buffer []byte) ([]byte, error) {
	file, err := os.Open(r.path(f.pack.name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the store is %w: pack %s is missing", ErrDamaged, f.pack.name)
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	if _, err = file.ReadAt(buffer[:f.stored], f.offset); errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("pack %s is %w: it is cut short", f.pack.name, ErrDamaged)
	}
	return buffer[:f.stored], err
}

// A Checker finds out whether content is still in the packs, and reads each frame at most once to do so.
type Checker struct {
	repo *Repo
	// deep also decodes each frame and hashes its blobs. Otherwise the frame's checksum is enough.
	deep   bool
	frames map[*frame]error
}

// NewChecker returns a checker that has read nothing yet.
func (r *Repo) NewChecker(deep bool) *Checker {
	return &Checker{repo: r, deep: deep, frames: map[*frame]error{}}
}

// Check returns the names of the packs that the content can be regenerated from, or why it cannot be.
func (c *Checker) Check(content Content) ([]string, error) {
	packs := map[string]bool{}
	err := Walk(c.repo, content, func(hash Hash, length int) error {
		at, err := c.find(hash)
		if err != nil {
			return err
		}
		if length > 0 && length != int(at.length) {
			return fmt.Errorf("the item is %w: its size is not that of its stored content", ErrDamaged)
		}
		packs[at.frame.pack.name] = true
		return nil
	})
	return slices.Sorted(maps.Keys(packs)), err
}

// find returns the newest sound copy of a blob.
func (c *Checker) find(hash Hash) (place, error) {
	var failure error
	for _, at := range c.repo.places(hash) {
		if failure = c.frame(at.frame); failure == nil {
			return at, nil
		}
	}
	if failure == nil {
		failure = missing(hash)
	}
	return place{}, failure
}

func (c *Checker) frame(f *frame) error {
	err, known := c.frames[f]
	if !known {
		err = c.read(f)
		c.frames[f] = err
	}
	return err
}

func (c *Checker) read(f *frame) error {
	codec := c.repo.codec
	buffer := codec.buffer()
	defer codec.buffers.Put(buffer)
	stored, err := c.repo.readFrame(f, buffer[:])
	if err != nil {
		return err
	}
	if checksum(stored) != f.checksum {
		return f.damaged()
	}
	if !c.deep {
		return nil
	}
	scratch := codec.buffer()
	defer codec.buffers.Put(scratch)
	plain, err := codec.decode(f, stored, scratch[:])
	if err != nil {
		return err
	}
	for hash, at := range f.places() {
		if Sum(plain[at.offset:][:at.length]) != hash {
			return f.damaged()
		}
	}
	return nil
}
