package motifs_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/client"
	"github.com/harmonium-fs/harmonium/harmfs"
	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/motifs/compress"
	"github.com/harmonium-fs/harmonium/motifs/remote"
	"github.com/harmonium-fs/harmonium/replicate"
	"github.com/harmonium-fs/harmonium/runtime"
)

type hexTemplate struct{}

func (hexTemplate) Traits() motifs.Traits {
	return motifs.Traits{Summary: "source=FILE in hexadecimal", Inputs: []string{"source"}, Pure: true}
}

func (hexTemplate) Expand(_ context.Context, job *motifs.Job, output io.Writer) error {
	_, err := io.Copy(hex.NewEncoder(output), job.Inputs["source"])
	return err
}

// A program mounts a volume by itself, with a template of its own in the runtime. A plug-in takes less: see package plugin.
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
	defer shim.Close()
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() {
		check(runtime.Run(ctx, runtime.Options{
			Store: path, Parts: []runtime.Part{compress.Part(), remote.Part(), replicate.Part()},
			Templates: map[string]motifs.Template{"hex": hexTemplate{}},
		}))
	})
	for shim.Flush() != nil { // until the runtime answers
		check(ctx.Err())
		time.Sleep(10 * time.Millisecond)
	}
	ended, err := shim.Mount(dir, harmfs.MountOptions{})
	check(err)
	defer func() {
		check(exec.Command("fusermount3", "-uz", dir).Run())
		<-ended
	}()

	in, out := filepath.Join(dir, "in"), filepath.Join(dir, "out")
	check(os.WriteFile(in, []byte("AB"), 0o644))
	_, err = client.Create(ctx, out, client.Motif{Template: "hex", Arguments: map[string]string{"source": in}})
	check(err)
	made, err := os.ReadFile(out)
	check(err)
	fmt.Println(string(made))
	// Output: 4142
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
