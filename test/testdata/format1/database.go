// Command database makes the HarmKV database in stores.tar.gz.
package main

import (
	"bytes"
	"context"
	"errors"
	"log"
	"os"
	"slices"

	"github.com/harmonium-fs/harmonium/harmkv"
)

func join(_ context.Context, state []byte, inputs [][]byte) ([]byte, error) {
	return slices.Concat(state, inputs[0]), nil
}

func main() {
	db, err := harmkv.Open(os.Args[1], harmkv.Options{Quota: "100M", Templates: map[string]harmkv.Template{"join": join}})
	if err != nil {
		log.Fatal(err)
	}
	motif := harmkv.Motif{Template: "join", State: []byte("made of "), Inputs: [][]byte{[]byte("plain")}}
	if err := errors.Join(
		db.Put([]byte("plain"), []byte("a value"), nil),
		db.Put([]byte("contracted"), bytes.Repeat([]byte("elastic "), 10000), nil),
		db.Contract([]byte("contracted")),
		db.Derive([]byte("derived"), motif),
		db.Derive([]byte("leaning"), motif),
		db.Contract([]byte("leaning")),
		db.Put([]byte("magic"), []byte("\xf8\x8dHarmKV\x1a\xc1 begins it"), nil),
		db.Put([]byte("\xff\xffharmkv\x00key"), []byte("under the prefix"), nil),
		db.Close(),
	); err != nil {
		log.Fatal(err)
	}
}
