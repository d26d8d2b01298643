package compress_test

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"maps"
	"os"

	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/motifs/compress"
)

// indexes stands in for the catalog, which a runtime passes.
type indexes map[string][]byte

func (i indexes) All() iter.Seq2[string, []byte] { return maps.All(i) }
func (i indexes) Put(pack string, index []byte)  { i[pack] = index }
func (i indexes) Delete(pack string)             { delete(i, pack) }

// chunk is content of up to 512 KiB.
type chunk []byte

func (c chunk) Size() int64                        { return int64(len(c)) }
func (c chunk) Chunk(int64) ([]byte, int64, error) { return c, 0, nil }

// Most programs only pass Open to a runtime, as runtime.Options.OpenKeeper. This is what that does with it.
func ExampleOpen() {
	dir, err := os.MkdirTemp("", "packs-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	keeper, err := compress.Open(dir, indexes{}, nil)
	if err != nil {
		panic(err)
	}

	text := bytes.Repeat([]byte("elastic "), 10000)
	batch := keeper.Begin(context.Background())
	content, err := batch.Add(chunk(text), 0)
	if err != nil {
		panic(err)
	}
	if err := batch.Commit(); err != nil {
		panic(err)
	}
	read := &motifs.Read{Content: content, Dst: make([]byte, len(text))}
	keeper.Read(context.Background(), []*motifs.Read{read})
	fmt.Println("smaller:", keeper.Bytes() < content.Size/10)
	fmt.Println("the same:", bytes.Equal(read.Dst, text), read.Err)
	// Output:
	// smaller: true
	// the same: true <nil>
}
