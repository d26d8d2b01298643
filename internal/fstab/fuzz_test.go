package fstab

import (
	"path/filepath"
	"reflect"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/config"
)

func FuzzOptions(f *testing.F) {
	f.Add("defaults,nofail,quota=20G,hard,x-systemd.automount,no_passthrough,adopt")
	f.Add("Min-Free=10%,trace=/a b,unheard_of")
	f.Fuzz(func(t *testing.T, options string) {
		strict, _, refusal := Parse("/store", "/dir", options, false)
		sloppy, notes, err := Parse("/store", "/dir", options, true)
		if (refusal == nil) != (err == nil && len(notes) == 0) || refusal == nil && !reflect.DeepEqual(strict, sloppy) {
			t.Fatalf("strictly %+v, %v; sloppily %+v, %q, %v", strict, refusal, sloppy, notes, err)
		}
		if _, err := config.Set(sloppy.Settings).Preview(filepath.Join(t.Name(), "missing")); err != nil {
			t.Errorf("%q cannot be written: %v", sloppy.Settings, err)
		}
	})
}
