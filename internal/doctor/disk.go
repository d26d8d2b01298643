package doctor

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// lowSpace is the free space below which a disk is nearly full, if that is also under a tenth of it.
const lowSpace = 1 << 30

func (s subject) checkDisk() []Check {
	dir, kind := s.Ground()
	system := passed("file system", kind+", with extended attributes, holes and leases")
	if s.Database { // it needs none of those
		system.Detail = kind
	} else if err := store.Probe(dir); err != nil {
		system = worded(system.Name, Failed, err.Error())
	}
	if system.Result == OK && (kind == "tmpfs" || kind == "ramfs") {
		system = Check{system.Name, Warning, dir + " is on " + kind + ", which is lost at a restart", "put the store on a disk with --store"}
	}
	return []Check{system, checkSpace(dir)}
}

func checkSpace(dir string) Check {
	const name, remedy = "free space", "delete something on that disk, or have the volume give way with harmonium set DIR min_free=SIZE"
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return Check{name, Failed, fmt.Sprintf("%s: %v", dir, err), "check its disk"}
	}
	free, total := int64(disk.Bavail)*disk.Frsize, int64(disk.Blocks)*disk.Frsize
	detail := size.Format(free) + " of " + size.Format(total)
	switch {
	case disk.Files > 0 && disk.Ffree == 0:
		return Check{name, Failed, "the disk has no inodes left", "delete some files on it"}
	case total > 0 && free < 1<<20:
		return Check{name, Failed, "the disk is full, with " + detail, remedy}
	case free < min(lowSpace, total/10):
		return Check{name, Warning, "only " + detail, remedy}
	}
	return passed(name, detail)
}
