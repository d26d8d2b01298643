// Package fstab mounts a volume as a line of /etc/fstab asks.
package fstab

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/volume"
)

// Mount does nothing if the volume is mounted there already. Root mounts it as the owner of the store or, if there
// is none yet, of the directory in which it is made. noteOwner is called if that is another user.
func Mount(request volume.MountRequest, options string, noteOwner func(name string)) error {
	volume.CompleteEnvironment()
	v, mounted, err := volume.Locate(request.Dir, request.Store)
	if err != nil {
		return err
	}
	// A new store would hide the old one, and fill the disk beneath its mount point.
	if v.StoreIsAway() {
		return fmt.Errorf("store %s is not there now; attach its disk, or make a new one with harmonium mount %s --store %[1]s", v.Store, v.Dir)
	}
	if !mounted && os.Geteuid() == 0 {
		nameUnmountHelper(v, options)
	}
	ground, _ := v.Ground()
	if err := volume.BecomeOwnerOf(ground, noteOwner); err != nil {
		return err
	}
	// Only now, because root cannot tell whether another user's mount is dead.
	if _, mounted, err := volume.Locate(request.Dir, request.Store); err != nil || mounted {
		return err
	}
	v, lock, err := volume.Prepare(request)
	if err != nil {
		return err
	}
	defer lock.Close()
	return v.Start(lock)
}

// nameUnmountHelper leaves a note in libmount's table, which only root may write. Without one, umount takes the type
// from statfs, which says only fuse, and finds no helper. It then does not wait for the daemons, which is safe too.
func nameUnmountHelper(v volume.Volume, options string) {
	note := "helper=harmonium"
	if slices.Contains(strings.Split(options, ","), "_netdev") { // mount adds no note of its own beside this one
		note += ",_netdev"
	}
	_ = exec.Command("mount", "--fake", "--internal-only", "--no-canonicalize", "-t", "fuse.harmfs", "-o", note, string(v.Store), v.Dir).Run()
}
