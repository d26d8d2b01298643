package holds

import (
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/object"
)

// A key of the journal is promisePrefix, a place's name, a slash and a content.
const promisePrefix = "promised/"

// Mark stands for some content among those of one group.
func Mark(content object.Content) uint64 { return binary.LittleEndian.Uint64(content.Hash[:]) }

// Promises are the contents that policies have placed through this device: in its store, under "", or at one of its
// remotes. Each is a reason to keep the content. They are safe for concurrent use.
type Promises struct {
	ledger *Ledger
	// writing guards the journal.
	writing sync.Mutex
	journal Journal

	mu sync.Mutex
	// places is false for a promise that is on its way out.
	places map[string]map[object.Content]bool
}

// OpenPromises reads them.
func OpenPromises(ledger *Ledger, journal Journal) *Promises {
	p := &Promises{ledger: ledger, journal: journal, places: map[string]map[object.Content]bool{}}
	for key := range journal.All(promisePrefix) {
		place, encoded, _ := strings.Cut(key, "/")
		if content, ok := object.DecodeContent([]byte(encoded)); ok {
			p.set(place, content, true)
		}
	}
	return p
}

func (p *Promises) set(place string, content object.Content, promised bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, was := p.places[place][content]
	if promised && p.places[place] == nil {
		p.places[strings.Clone(place)] = map[object.Content]bool{}
	}
	if promised {
		p.places[place][content] = true
	} else if delete(p.places[place], content); len(p.places[place]) == 0 {
		delete(p.places, place)
	}
	if promised != was {
		p.ledger.Need(content, map[bool]int32{true: 1, false: -1}[promised])
	}
}

// Set makes promises, or ends them, durably.
func (p *Promises) Set(place string, contents []object.Content, promised bool) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	for _, content := range contents {
		p.journal.Put(promisePrefix+place+"/"+string(content.Append(nil)), map[bool][]byte{true: {}}[promised])
	}
	err := p.journal.Commit()
	for i := 0; err == nil && i < len(contents); i++ {
		p.set(place, contents[i], promised)
	}
	return err
}

// Suspend lets a place give some contents up. Their promises stay on record until they are ended or made again.
func (p *Promises) Suspend(place string, contents []object.Content) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, content := range contents {
		if p.places[place][content] {
			p.places[place][content] = false
		}
	}
}

// Binds reports whether a place must keep some content.
func (p *Promises) Binds(place string, content object.Content) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.places[place][content]
}

// At returns a place's promises, suspended ones too.
func (p *Promises) At(place string) []object.Content {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.places[place]))
}

// Places returns those that have any.
func (p *Promises) Places() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Keys(p.places))
}
