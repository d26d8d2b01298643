package sim

import (
	"bytes"
	"context"
	"iter"
	"maps"
	"path"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Files is what a device has on a disk, by directory and name.
type Files map[string]map[string][]byte

// disk implements lend.Disk. Each change is durable at once, and first asks whether the device still has power.
type disk struct {
	files Files
	write func() error
}

func (d disk) MakeDir(_ context.Context, dir string) error {
	err := d.write()
	if err == nil && d.files[dir] == nil {
		d.files[dir] = map[string][]byte{}
	}
	return err
}

func (d disk) Put(_ context.Context, name string, data []byte, _ objstore.Pace) error {
	if err := d.write(); err != nil {
		return err
	} else if d.files[path.Dir(name)] == nil {
		return objstore.ErrNotFound
	}
	d.files[path.Dir(name)][path.Base(name)] = bytes.Clone(data)
	return nil
}

func (d disk) Get(_ context.Context, name string, offset int64, dst []byte, _ objstore.Pace) error {
	data, ok := d.files[path.Dir(name)][path.Base(name)]
	if !ok {
		return objstore.ErrNotFound
	} else if offset+int64(len(dst)) > int64(len(data)) {
		return objstore.ErrShort
	}
	copy(dst, data[offset:])
	return nil
}

func (d disk) Stat(_ context.Context, name string) (objstore.Info, error) {
	data, ok := d.files[path.Dir(name)][path.Base(name)]
	if !ok && d.files[name] == nil {
		return objstore.Info{}, objstore.ErrNotFound
	}
	return objstore.Info{Name: name, Size: int64(len(data)), DiskBytes: int64(len(data))}, nil
}

func (d disk) List(_ context.Context, dir string) (infos []objstore.Info, err error) {
	if d.files[dir] == nil {
		return nil, objstore.ErrNotFound
	}
	for name, data := range d.files[dir] {
		infos = append(infos, objstore.Info{Name: name, Size: int64(len(data)), DiskBytes: int64(len(data))})
	}
	return infos, nil
}

func (d disk) Delete(_ context.Context, name string) error {
	_, err := d.Remove(name)
	return err
}

func (disk) Close() error { return nil }

func (d disk) Link(_ string, names map[string]string) error {
	err := d.write()
	for to, from := range names {
		data, ok := d.files[path.Dir(from)][path.Base(from)]
		if _, taken := d.files[path.Dir(to)][path.Base(to)]; err == nil && !ok {
			return objstore.ErrNotFound
		} else if err == nil && !taken {
			d.files[path.Dir(to)][path.Base(to)] = data
		}
	}
	return err
}

func (d disk) Remove(name string) (freed int64, err error) {
	if _, ok := d.files[path.Dir(name)][path.Base(name)]; !ok {
		return 0, nil
	} else if err := d.write(); err != nil {
		return 0, err
	}
	before := d.Usage()
	delete(d.files[path.Dir(name)], path.Base(name))
	return before - d.Usage(), nil
}

func (d disk) RemoveDir(dir string) error {
	err := d.write()
	if err == nil {
		delete(d.files, dir)
	}
	return err
}

// Usage counts an object with several names once.
func (d disk) Usage() (total int64) {
	seen := map[*byte]bool{}
	for _, dir := range d.files {
		for _, data := range dir {
			if len(data) > 0 && !seen[&data[0]] {
				seen[&data[0]], total = true, total+int64(len(data))
			}
		}
	}
	return total
}

// Ledger implements object.Indexes.
type Ledger map[string][]byte

func (l Ledger) All() iter.Seq2[string, []byte] { return maps.All(l) }
func (l Ledger) Put(name string, data []byte)   { l[name] = data }
func (l Ledger) Delete(name string)             { delete(l, name) }
