package main

import (
	"flag"
	"os"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/surface"
)

var extend = flag.Bool("append", false, "add what is new to the listings in api/")

func TestTheAPIKeepsItsPromises(t *testing.T) {
	const top = "../../"
	idl := func(path string) ([]string, error) {
		text, err := os.ReadFile(top + path)
		if err != nil {
			return nil, err
		}
		return surface.IDL(string(text))
	}
	root := rootCommand()
	root.InitDefaultCompletionCmd()
	for name, list := range map[string]func() ([]string, error){
		"go":          func() ([]string, error) { return surface.GoAPI(top) },
		"runtime-idl": func() ([]string, error) { return idl("runtime/harmonium.thrift") },
		"peer-idl":    func() ([]string, error) { return idl("replicate/peer.thrift") },
		"commands":    func() ([]string, error) { return surface.Commands(root), nil },
		"json":        func() ([]string, error) { return surface.Reports(".") },
		"plug-ins":    func() ([]string, error) { return surface.PlugIns(top) },
		"environment": func() ([]string, error) { return surface.Environment(".") },
		"settings":    surface.Settings,
		"dashboard":   func() ([]string, error) { return surface.Dashboard(top + "internal/dashboard") },
	} {
		t.Run(name, func(t *testing.T) {
			present, err := list()
			if err == nil {
				err = surface.Check(top+"api/"+name+".txt", present, *extend)
			}
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}
