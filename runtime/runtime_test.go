package runtime_test

import (
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/motifs/compress"
	"github.com/harmonium-fs/harmonium/motifs/remote"
	"github.com/harmonium-fs/harmonium/replicate"
	"github.com/harmonium-fs/harmonium/runtime"
)

func TestARuntimeThatLacksAPartSaysSo(t *testing.T) {
	all := []runtime.Part{compress.Part(), remote.Part(), replicate.Part()}
	for i := range all {
		parts := slices.Replace(slices.Clone(all), i, i+1, runtime.Part{})
		err := runtime.Run(t.Context(), runtime.Options{Store: t.TempDir(), Parts: parts, Log: slog.New(slog.DiscardHandler)})
		if err == nil || !strings.Contains(err.Error(), "lacks a part") {
			t.Errorf("without part %d: %v", i, err)
		}
	}
}
