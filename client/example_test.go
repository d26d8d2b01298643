package client_test

import (
	"context"
	"fmt"
	"os"

	"github.com/harmonium-fs/harmonium/client"
)

// The working directory is in a mounted volume.
func ExampleDerive() {
	if err := os.WriteFile("raw.csv", []byte("pear\napple\n"), 0o644); err != nil {
		fmt.Println(err)
	}
	if _, err := client.Derive(context.Background(), "sorted.csv", client.Command([]string{"raw.csv"}, "sort", "raw.csv")); err != nil {
		fmt.Println(err)
	}

	// The derived file follows its input.
	if err := os.WriteFile("raw.csv", []byte("plum\nfig\n"), 0o644); err != nil {
		fmt.Println(err)
	}
	sorted, err := os.ReadFile("sorted.csv")
	fmt.Printf("%q %v\n", sorted, err)
	// Output: "fig\nplum\n" <nil>
}

// The working directory is in a mounted volume.
func ExampleCreate() {
	ctx := context.Background()
	if err := os.WriteFile("notes", []byte("hello\n"), 0o644); err != nil {
		fmt.Println(err)
	}
	if _, err := client.Create(ctx, "notes.gz", client.Motif{Template: "gzip", Arguments: map[string]string{"source": "notes"}}); err != nil {
		fmt.Println(err)
	}
	attached, err := client.List(ctx, "notes.gz")
	if err != nil {
		fmt.Println(err)
	}
	for _, motif := range attached {
		fmt.Println(motif.Template, "proven:", motif.Proven)
	}
	// Output: gzip proven: true
}
