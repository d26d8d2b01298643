package runtime

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/object"
)

// stranded is how many contracted items no keeper has whole, and what to do about it. It is under volume.mu.
type stranded struct {
	// counted is cleared by whatever could raise the count.
	counted bool
	items   int
	remedy  string
}

// countStranded lets status tell of lost items before anyone has tried to read them.
func (v *volume) countStranded() {
	v.mu.Lock()
	due := v.complete && (!v.stranded.counted || v.stranded.items > 0)
	v.stranded.counted = v.stranded.counted || due
	v.mu.Unlock()
	if !due {
		return
	}
	items, remedy := v.strandedItems(), v.remedy()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.stranded.items, v.stranded.remedy = len(items), remedy
}

func (v *volume) strandedItems() []int64 {
	keepers := v.holders()
	items, _ := v.away(func(content object.Content) bool {
		return !slices.ContainsFunc(keepers, func(k holder) bool {
			r, isRemote := k.(*remote)
			return k.Holds(content) || isRemote && r.Health().Writing != nil && r.Knows(content)
		})
	})
	return items
}

// remedy says how to get back content that no keeper has.
func (v *volume) remedy() string {
	former := v.remoteTemplate.Enrolled(string(v.store))
	for _, r := range v.openRemotes() {
		if delete(former, r.settings.Name); r.peers() != nil && len(r.peers().Away()) > 0 {
			return "it may be on a device that is out of reach: " + strings.Join(r.peers().Away(), ", ")
		}
	}
	if _, err := os.Stat(v.store.Lent()); err == nil && !v.hasKeeper("peer") {
		return "if it is on other devices, turn networking on again with harmonium peer start"
	}
	if names := slices.Sorted(maps.Keys(former)); len(names) > 0 {
		return fmt.Sprintf("if remote %q had it, add that again under the same name, at %s", names[0], former[names[0]])
	}
	return "restore the packs from a backup and run harmonium fsck --repair, or replace the file"
}
