// Package memo is a cache of immutable bytes, bounded in size, in which callers share a load that is under way.
package memo

import (
	"container/list"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/wake"
)

// entryOverhead keeps a cache of tiny values bounded too.
const entryOverhead = 256

// Cache drops the least recently used values. It does not keep errors.
type Cache[K comparable] struct {
	// Spare, if set, is offered each dropped value that every caller of Begin has released. It rules out Peek.
	Spare chan []byte

	mu      sync.Mutex
	limit   int
	bytes   int
	entries map[K]*Load[K]
	order   list.List // of the finished entries, oldest first
}

// A Load is a value that someone has undertaken to produce.
type Load[K comparable] struct {
	cache   *Cache[K]
	key     K
	done    chan struct{}
	value   []byte
	err     error
	element *list.Element
	// users counts the callers of Begin that have not released it, and the cache.
	users int
}

// New returns a cache of at most limit bytes.
func New[K comparable](limit int) *Cache[K] {
	return &Cache[K]{limit: limit, entries: map[K]*Load[K]{}}
}

// Begin returns the load for key. If mine is true it is new, and the caller must Finish it.
func (c *Cache[K]) Begin(key K) (l *Load[K], mine bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if l := c.entries[key]; l != nil {
		if l.element != nil {
			c.order.MoveToBack(l.element)
		}
		l.users++
		return l, false
	}
	l = &Load[K]{cache: c, key: key, done: make(chan struct{}), users: 2}
	c.entries[key] = l
	return l, true
}

// Peek returns the value for key if it is there now.
func (c *Cache[K]) Peek(key K) ([]byte, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if l := c.entries[key]; l != nil && l.element != nil {
		return l.value, true
	}
	return nil, false
}

// Has reports whether the value for key is there or on its way.
func (c *Cache[K]) Has(key K) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[key] != nil
}

// Drop forgets the value for key.
func (c *Cache[K]) Drop(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if l := c.entries[key]; l != nil && l.element != nil {
		c.evict(l)
	}
}

func (c *Cache[K]) evict(l *Load[K]) {
	c.order.Remove(l.element)
	c.bytes -= cap(l.value) + entryOverhead
	delete(c.entries, l.key)
	l.release()
}

// Release says that one caller of Begin is done with the value.
func (l *Load[K]) Release() {
	l.cache.mu.Lock()
	defer l.cache.mu.Unlock()
	l.release()
}

func (l *Load[K]) release() {
	if l.users--; l.users == 0 {
		select {
		case l.cache.Spare <- l.value:
		default:
		}
	}
}

// Finish gives the load its result.
func (l *Load[K]) Finish(value []byte, err error) {
	c := l.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	l.value, l.err = value, err
	close(l.done)
	if err != nil {
		delete(c.entries, l.key)
		return
	}
	l.element = c.order.PushBack(l)
	for c.bytes += cap(value) + entryOverhead; c.bytes > c.limit; {
		c.evict(c.order.Front().Value.(*Load[K]))
	}
}

// Done is closed once the load has its result.
func (l *Load[K]) Done() <-chan struct{} { return l.done }

// Finished reports whether Result would return at once.
func (l *Load[K]) Finished() bool { return wake.Closed(l.done) }

// Result waits for the load.
func (l *Load[K]) Result() ([]byte, error) {
	<-l.done
	return l.value, l.err
}
