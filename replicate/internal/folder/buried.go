package folder

import (
	"encoding/binary"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

// A key of the journal is buriedPrefix and a name. Its value is when the directory went, in seconds (8), and its version.
const buriedPrefix = "buried/"

// A buried directory has been deleted, here or elsewhere. A file that comes back into it, from the trash or as an edit,
// must be no easier to reach than it was.
type buried struct {
	*cim.Version
	at time.Time
}

func (f *Folder) loadBuried() error {
	for name, data := range f.batch.All(buriedPrefix) {
		v, err := cim.Decode(data[min(8, len(data)):])
		if err != nil {
			return err
		}
		f.buried[name] = buried{v, time.Unix(int64(binary.LittleEndian.Uint64(data)), 0)}
	}
	return nil
}

// The rest needs mu.

// bury ignores what is no directory, or is as one without a version would be.
func (f *Folder) bury(v *cim.Version) {
	switch {
	case v.Form != cim.Directory:
	case v.Alike(&plainDirectory):
		f.unbury(v.Name)
	default:
		f.buried[v.Name] = buried{v, time.Now()}
		f.batch.Put(buriedPrefix+v.Name, append(binary.LittleEndian.AppendUint64(nil, uint64(time.Now().Unix())), v.Encode()...))
	}
}

func (f *Folder) unbury(name string) {
	if _, is := f.buried[name]; is {
		delete(f.buried, name)
		f.batch.Put(buriedPrefix+name, nil)
	}
}

func (f *Folder) expireBuried() {
	for name, b := range f.buried {
		if time.Since(b.at) > trashLasts+reviewEvery {
			f.unbury(name)
		}
	}
}

// revived is the state for a directory that is needed and has no version.
func (f *Folder) revived(name string) *cim.State {
	if b, is := f.buried[name]; is {
		return &b.State
	}
	return &plainDirectory
}
