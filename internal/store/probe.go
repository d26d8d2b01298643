package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

// Probe checks that the file system of the existing directory dir can hold a store.
// A disk too full to try on passes, so that a volume on it can still be mounted and cleared out.
func Probe(dir string) error {
	f, err := os.CreateTemp(dir, probePattern)
	if disk.IsFull(err) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot write in %s (%w); name a writable place with --store", dir, errors.Unwrap(err))
	}
	defer f.Close()
	if err := os.Remove(f.Name()); err != nil {
		return err
	}
	fd := int(f.Fd())
	_, leaseErr := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
	for _, need := range []struct {
		what string
		err  error
	}{
		{"extended attributes", unix.Fsetxattr(fd, canary, []byte{1}, 0)},
		{"hole punching", unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 4096)},
		{"file leases", leaseErr},
	} {
		if need.err != nil && !disk.IsFull(need.err) && !errors.Is(need.err, unix.EAGAIN) {
			return fmt.Errorf("the file system of %s lacks %s (%w); put the store on ext4, XFS or Btrfs with --store", dir, need.what, need.err)
		}
	}
	return nil
}

// probePattern names a probe's file, which a kill can leave behind.
const probePattern = ".harmonium-probe-*"

func isProbe(name string) bool {
	is, _ := filepath.Match(probePattern, name)
	return is
}
