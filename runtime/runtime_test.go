package runtime

import (
	"strings"
	"testing"
)

func TestARuntimeThatLacksAPartSaysSo(t *testing.T) {
	if err := Run(t.Context(), Options{Store: t.TempDir(), Parts: []Part{{}}}); err == nil || !strings.Contains(err.Error(), "lacks a part") {
		t.Fatal(err)
	}
}
