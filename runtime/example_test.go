package runtime_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/motifs/compress"
	"github.com/harmonium-fs/harmonium/motifs/remote"
	"github.com/harmonium-fs/harmonium/replicate"
	"github.com/harmonium-fs/harmonium/runtime"
)

// A program is the shared runtime of a database. The example of package motifs calls Run, for one volume.
func ExampleServe() {
	dir, err := os.MkdirTemp("", "harmonium-")
	check(err)
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "runtime.sock")
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	var serving sync.WaitGroup
	defer serving.Wait()
	defer stop()
	asked := make(chan string, 16)
	serving.Go(func() {
		check(runtime.Serve(ctx, socket, "1G", func(store string) runtime.Options {
			asked <- store
			return runtime.Options{
				Store: store, Parts: []runtime.Part{compress.Part(), remote.Part(), replicate.Part()},
			}
		}))
	})
	for _, err := os.Stat(socket); err != nil; _, err = os.Stat(socket) {
		check(ctx.Err())
		time.Sleep(10 * time.Millisecond)
	}

	db, err := harmkv.Open(filepath.Join(dir, "db"), harmkv.Options{Runtime: socket})
	check(err)
	defer db.Close()
	key, value := []byte("key"), bytes.Repeat([]byte("elastic "), 10000)
	check(db.Put(key, value, nil))
	check(db.Contract(key))
	got, err := db.Get(key, nil)
	check(err)
	fmt.Println("stores served:", len(asked))
	fmt.Println("the value is back:", bytes.Equal(got, value))
	// Output:
	// stores served: 1
	// the value is back: true
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
