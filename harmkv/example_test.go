package harmkv_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"

	"github.com/harmonium-fs/harmonium/harmkv"
)

func Example() {
	dir, err := os.MkdirTemp("", "harmkv-")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	upper := func(_ context.Context, _ []byte, inputs [][]byte) ([]byte, error) {
		return bytes.ToUpper(inputs[0]), nil
	}
	db, err := harmkv.Open(dir, harmkv.Options{Quota: "100M", Templates: map[string]harmkv.Template{"upper": upper}})
	if err != nil {
		panic(err)
	}
	defer db.Close()

	_ = db.Put([]byte("text"), []byte("hello"), nil)
	_ = db.Derive([]byte("loud"), harmkv.Motif{Template: "upper", Inputs: [][]byte{[]byte("text")}})
	_ = db.Put([]byte("text"), []byte("goodbye"), nil)
	loud, _ := db.Get([]byte("loud"), nil)
	fmt.Printf("%s\n", loud)
	// Output: GOODBYE
}
