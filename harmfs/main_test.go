package harmfs_test

import (
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestMain(m *testing.M) {
	rig.InOwnMounts()
	m.Run()
}
