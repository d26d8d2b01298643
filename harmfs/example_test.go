package harmfs_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/harmonium-fs/harmonium/harmfs"
)

// Resident files work without a runtime, and are plain files in the store. The example of package motifs adds one.
func Example() {
	parent, err := os.MkdirTemp("", "harmonium-")
	check(err)
	defer os.RemoveAll(parent)
	dir, path := filepath.Join(parent, "folder"), filepath.Join(parent, "store")
	check(os.Mkdir(dir, 0o755))
	lock, err := harmfs.Prepare(path)
	check(err)
	defer lock.Close()

	shim, err := harmfs.Open(path, nil)
	check(err)
	ended, err := shim.Mount(dir, harmfs.MountOptions{})
	check(err)
	written := os.WriteFile(filepath.Join(dir, "greeting"), []byte("hello"), 0o644)
	check(exec.Command("fusermount3", "-uz", dir).Run())
	<-ended
	check(shim.Close())

	kept, err := os.ReadFile(filepath.Join(path, "files", "greeting"))
	fmt.Println(written, string(kept), err)
	// Output: <nil> hello <nil>
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
