package folder

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/consensus"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

// conitsKey has the JSON of ordering.conits. commitAfter is how long writes are left outstanding if no bound says less.
const conitsKey, commitAfter = "conits", 30 * time.Second

// A conit is this device's outstanding writes to the names of one bounded consistency.
type conit struct {
	Names  [][]byte  `json:"names"`
	Unsent int       `json:"unsent"`
	Since  time.Time `json:"since"`
}

func (f *Folder) loadConits() error {
	f.conits = map[string]*conit{}
	data := f.db.Get(conitsKey)
	if data != nil && (json.Unmarshal(data, &f.conits) != nil || f.conits == nil || slices.Contains(slices.Collect(maps.Values(f.conits)), nil)) {
		return errors.New("the outstanding writes are malformed")
	}
	return nil
}

// withConit runs a change of one, durably, and returns it as it is then.
func (f *Folder) withConit(key string, change func(*conit)) (now conit, err error) {
	err = f.change(func() error {
		c := cmp.Or(f.conits[key], &conit{Since: time.Now()})
		change(c)
		if now, f.conits[key] = *c, c; len(c.Names) == 0 {
			delete(f.conits, key)
		}
		data, err := json.Marshal(f.conits)
		f.batch.Put(conitsKey, data)
		return err
	})
	return now, err
}

func (c conit) names() []string {
	names := make([]string, len(c.Names))
	for i, name := range c.Names {
		names[i] = string(name)
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// bound keeps a write within its consistency's bounds. One that would exceed the conit is refused before it begins.
func (f *Folder) bound(ctx context.Context, log *consensus.Log, c *config.Consistency, name string, moment wire.Moment) error {
	key, outstanding := c.Items.String(), 0
	if moment != wire.Moment_WRITTEN {
		if f.locked(func() { outstanding = len(cmp.Or(f.conits[key], &conit{}).Names) }); outstanding < c.Conit {
			return nil
		}
		return f.commitConit(ctx, log, key)
	}
	now, err := f.withConit(key, func(c *conit) { c.Names, c.Unsent = append(c.Names, []byte(name)), c.Unsent+1 })
	if err == nil && (now.Unsent > c.Send || len(now.Names) > c.Conit) {
		err = f.publishName(ctx, name, true)
	}
	switch {
	case err != nil:
	case len(now.Names) > c.Conit:
		err = f.commitConit(ctx, log, key)
	case now.Unsent > c.Send:
		patience, cancel := context.WithTimeout(ctx, link.Stall/3)
		defer cancel()
		_ = f.spread(patience, log, now.names(), nil) // without voters it does not fail
		_, err = f.withConit(key, func(c *conit) { c.Unsent = max(0, c.Unsent-now.Unsent) })
	}
	return err
}

// commitConit has a majority take the outstanding writes, and puts them in the log.
func (f *Folder) commitConit(ctx context.Context, log *consensus.Log, key string) error {
	done, err := f.takeName(ctx, "/"+key)
	if err != nil {
		return err
	}
	defer done()
	var was conit
	f.locked(func() { was = *cmp.Or(f.conits[key], &conit{}) })
	found, err := log.Get(ctx, "")
	if err != nil || len(was.Names) == 0 {
		return err
	}
	names := was.names()
	for i := 0; err == nil && i < len(names); i++ {
		err = f.publishName(ctx, names[i], false)
	}
	if err == nil {
		err = f.spread(ctx, log, names, found.Voters)
	}
	for i := 0; err == nil && i < len(names); i++ {
		var versions []*cim.Version
		if f.locked(func() { versions = f.replica.Versions(cim.ItemOf(names[i])) }); len(versions) > 0 {
			_, err = log.Swap(ctx, names[i], consensus.Whatever, versions[len(versions)-1].Encode())
		}
	}
	if err == nil {
		_, err = f.withConit(key, func(c *conit) {
			c.Names, c.Since = c.Names[len(was.Names):], time.Now()
			c.Unsent = min(c.Unsent, len(c.Names))
		})
	}
	return err
}

func (f *Folder) commitOldConits(ctx context.Context) {
	var due []string
	f.locked(func() {
		for key, c := range f.conits {
			if time.Since(c.Since).Abs() > commitAfter {
				due, c.Since = append(due, key), time.Now()
			}
		}
	})
	for _, key := range due {
		if log := f.log.Load(); log != nil {
			patience, cancel := context.WithTimeout(ctx, 10*time.Minute)
			_ = f.commitConit(patience, log, key) // the write that meets the bound is told
			cancel()
		}
	}
}
