package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	smallDirs, smallFiles = 30, 3000
	smallBytes            = 4 << 10
	largeBlocks           = 256
	blockBytes            = 1 << 20
	randomOperations      = 20000
	// warmBytes has room for the largest file twice: in the cache of the mount, and in that of the disk under it.
	warmBytes = 5 * coldMebibytes / 2 * blockBytes
)

// A workload returns how many units of work it did.
type workload func(dir string) (int, error)

func runWorkload(name, dir string) error {
	content := noise(0, blockBytes)
	work := map[string]workload{
		"create": func(dir string) (int, error) {
			for i := range smallDirs {
				if err := os.Mkdir(filepath.Dir(smallPath(dir, i*smallFiles/smallDirs)), 0o755); err != nil {
					return 0, err
				}
			}
			return eachSmall(dir, func(path string) error {
				return withFile(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, func(fd int) error { return write(fd, content[:smallBytes], 0) })
			})
		},
		"stat": func(dir string) (int, error) {
			return eachSmall(dir, func(path string) error { return unix.Stat(path, new(unix.Stat_t)) })
		},
		"open-read-close": func(dir string) (int, error) {
			buffer := make([]byte, smallBytes)
			return eachSmall(dir, func(path string) error {
				return withFile(path, unix.O_RDONLY, func(fd int) error { return read(fd, buffer, 0, content) })
			})
		},
		"unlink":    func(dir string) (int, error) { return eachSmall(dir, unix.Unlink) },
		"tree walk": walk,
		"read tree": readTree,
		"read file": readFile,
		"sequential write": onLarge(unix.O_WRONLY|unix.O_CREAT, largeBlocks, func(fd, i int) error {
			return write(fd, content, int64(i)*blockBytes)
		}),
		"sequential read": reader(largeBlocks, blockBytes, content, func(i int) int64 { return int64(i) * blockBytes }),
		"random read":     reader(randomOperations, smallBytes, content, randomOffset),
		"random write": onLarge(unix.O_RDWR, randomOperations, func(fd, i int) error {
			offset := randomOffset(i)
			return write(fd, content[offset%blockBytes:][:smallBytes], offset)
		}),
	}[name]
	if work == nil {
		return fmt.Errorf("there is no workload %q", name)
	}
	if name == "sequential write" || name == "read file" {
		warmMemory(warmBytes)
	}
	start := time.Now()
	units, err := work(dir)
	fmt.Println(float64(units) / time.Since(start).Seconds())
	return err
}

// warmMemory touches free pages. In a virtual machine the first use of a page faults in the host, which would be
// charged to whichever target fills the page cache next.
func warmMemory(bytes int) {
	if pages, err := unix.Mmap(-1, 0, bytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON); err == nil {
		_ = unix.Madvise(pages, unix.MADV_HUGEPAGE) // the page cache takes large blocks too
		_ = unix.Madvise(pages, unix.MADV_POPULATE_WRITE)
		_ = unix.Munmap(pages)
	}
}

func noise(seed byte, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func randomOffset(i int) int64 {
	return int64(rand.NewPCG(uint64(i), uint64(i)).Uint64()%(largeBlocks*blockBytes/smallBytes)) * smallBytes
}

func smallPath(dir string, i int) string {
	return fmt.Sprintf("%s/d%02d/file%04d", dir, i/(smallFiles/smallDirs), i)
}

func eachSmall(dir string, do func(path string) error) (int, error) {
	for i := range smallFiles {
		if err := retry(func() error { return do(smallPath(dir, i)) }); err != nil {
			return 0, fmt.Errorf("%s: %w", smallPath(dir, i), err)
		}
	}
	return smallFiles, nil
}

// retry is for the signals by which Go preempts, which some file systems answer with EINTR.
func retry(do func() error) error {
	for {
		if err := do(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func withFile(path string, flags int, use func(fd int) error) error {
	fd, err := unix.Open(path, flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(use(fd), unix.Close(fd))
}

func write(fd int, data []byte, offset int64) error {
	if n, err := unix.Pwrite(fd, data, offset); err != nil || n == len(data) {
		return err
	}
	return io.ErrShortWrite
}

// read checks the length and the last bytes, so that no target is fast by being wrong.
func read(fd int, buffer []byte, offset int64, content []byte) error {
	const checked = 64
	n, err := unix.Pread(fd, buffer, offset)
	if end := offset%blockBytes + int64(n); err == nil && (n < len(buffer) || !bytes.Equal(buffer[n-checked:], content[end-checked:end])) {
		return errors.New("wrong bytes were read")
	}
	return err
}

func onLarge(flags, count int, do func(fd, i int) error) workload {
	return func(dir string) (int, error) {
		return count, withFile(filepath.Join(dir, "large"), flags, func(fd int) (err error) {
			for i := 0; err == nil && i < count; i++ {
				err = retry(func() error { return do(fd, i) })
			}
			return err
		})
	}
}

func reader(count, length int, content []byte, offset func(i int) int64) workload {
	buffer := make([]byte, length)
	return onLarge(unix.O_RDONLY, count, func(fd, i int) error { return read(fd, buffer, offset(i), content) })
}

func walk(dir string) (names int, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if names++; err == nil {
			_, err = entry.Info()
		}
		return err
	})
	return names, err
}

// readTree reads every file to its end, and counts as one unit.
func readTree(dir string) (int, error) {
	buffer := make([]byte, 128<<10)
	return 1, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			_, err = drain(path, buffer)
		}
		return err
	})
}

// readFile reads one file to its end, and counts its MiB.
func readFile(path string) (int, error) {
	bytes, err := drain(path, make([]byte, 128<<10))
	return bytes >> 20, err
}

func drain(path string, buffer []byte) (bytes int, err error) {
	err = retry(func() error {
		bytes = 0
		return withFile(path, unix.O_RDONLY, func(fd int) error {
			for n := 1; n > 0; bytes += n {
				if err := retry(func() (err error) { n, err = unix.Read(fd, buffer); return err }); err != nil {
					return err
				}
			}
			return nil
		})
	})
	return bytes, err
}
