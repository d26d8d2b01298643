package harmkv

import (
	"slices"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/object"
)

// views is the open views of a database, and the keepers' copies that only they still need.
type views struct {
	mu sync.Mutex
	// tick is that of the last view opened.
	tick   int64
	opened map[int64]struct{}
	ghosts []*ghost
}

// A ghost is the content of a former placeholder, which the views up to a tick can see.
type ghost struct {
	content object.Content
	tick    int64
	// id is set once it has been reported.
	id int64
}

func newViews() *views { return &views{opened: map[int64]struct{}{}} }

// open comes before the view's snapshot is taken.
func (vs *views) open() (tick int64) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	vs.tick++
	vs.opened[vs.tick] = struct{}{}
	return vs.tick
}

func (vs *views) close(tick int64) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	delete(vs.opened, tick)
}

// end is for a database that is closing.
func (vs *views) end() {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	clear(vs.opened)
}

func (vs *views) now() int64 {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	return vs.tick
}

// oldest returns the first tick that is open, or else the next. What was replaced before it is out of every view.
func (vs *views) oldest() int64 {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	oldest := vs.tick + 1
	for tick := range vs.opened {
		oldest = min(oldest, tick)
	}
	return oldest
}

// spare comes after a placeholder has been replaced.
func (vs *views) spare(content object.Content) {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	if len(vs.opened) > 0 {
		vs.ghosts = append(vs.ghosts, &ghost{content: content, tick: vs.tick})
	}
}

// lapsed reports whether some ghost is no longer needed.
func (vs *views) lapsed() bool {
	oldest := vs.oldest()
	vs.mu.Lock()
	defer vs.mu.Unlock()
	return len(vs.ghosts) > 0 && vs.ghosts[0].tick < oldest
}

// news returns the ghosts that are to be reported, all or only the new ones, and those that are to be removed.
func (vs *views) news(all bool) (needed []ghost, removed []int64) {
	oldest := vs.oldest()
	vs.mu.Lock()
	defer vs.mu.Unlock()
	for ; len(vs.ghosts) > 0 && vs.ghosts[0].tick < oldest; vs.ghosts = vs.ghosts[1:] {
		if id := vs.ghosts[0].id; id != 0 {
			removed = append(removed, id)
		}
	}
	for _, g := range slices.Backward(vs.ghosts) {
		if g.id == 0 {
			g.id = newID()
		} else if !all {
			break
		}
		needed = append(needed, *g)
	}
	return needed, removed
}
