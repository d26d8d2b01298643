package holds

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

var seeds = flag.Int("seeds", 100, "how many histories the simulation tries")

var errLost = errors.New("a message is lost")

// A world is a simulation in one thread: while a call is on its way, the other devices go on.
type world struct {
	*testing.T
	random   *rand.Rand
	devices  map[string]*device
	ids      []string
	contents []object.Content
	calm     bool
	// late are releases that the network still has.
	late         []func()
	contractions int
}

type device struct {
	*Ledger
	w             *world
	id            string
	disk, pending map[string][]byte
	stock         map[object.Content]wire.Stock
	wanted        map[object.Content]bool
	// calling says that it is waiting for an answer.
	calling bool
}

func (d *device) All(prefix string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(d.disk)) {
			if rest, ok := strings.CutPrefix(key, prefix); ok && d.disk[key] != nil && !yield(rest, d.disk[key]) {
				return
			}
		}
	}
}

func (d *device) Put(key string, value []byte) { d.pending[key] = value }

func (d *device) Commit() error {
	maps.Copy(d.disk, d.pending)
	clear(d.pending)
	return nil
}

func (d *device) Stock(_ context.Context, contents []object.Content) (stocks []wire.Stock, _ error) {
	for _, content := range contents {
		stocks = append(stocks, d.stock[content])
	}
	return stocks, nil
}

func (d *device) Discard(_ context.Context, unneeded, _ []object.Content) error {
	for _, content := range unneeded {
		delete(d.stock, content)
	}
	return nil
}

func (d *device) Keeps(object.Content) bool { return false }

func (d *device) Unsound(context.Context, []object.Content) map[object.Content]bool { return nil }

// travel reports whether a message arrives.
func (d *device) travel() bool {
	if d.w.calm {
		return true
	}
	d.calling = true
	for range d.w.random.IntN(4) {
		d.w.step()
	}
	d.calling = false
	return d.w.random.IntN(10) > 0
}

func (d *device) call(answer func() (*peerwire.Holds, error)) (*peerwire.Holds, error) {
	if !d.travel() {
		return nil, errLost
	}
	holds, err := answer()
	if !d.travel() {
		return nil, errLost
	}
	return holds, err
}

func (d *device) Borrow(ctx context.Context, id string, contents []byte, own bool) (*peerwire.Holds, error) {
	return d.call(func() (*peerwire.Holds, error) { return d.w.devices[id].Grant(ctx, d.id, contents, own) })
}

func (d *device) GiveBack(_ context.Context, id string, contents []byte, ticket int64) (*peerwire.Holds, error) {
	answer := func() (*peerwire.Holds, error) { return d.w.devices[id].TakeBack(d.id, contents, ticket) }
	if !d.w.calm && d.w.random.IntN(4) == 0 {
		d.w.late = append(d.w.late, func() { _, _ = answer() })
		return nil, errLost
	}
	return d.call(answer)
}

func (d *device) Borrowed(_ context.Context, id string) (holds *peerwire.Holds, contents []byte, err error) {
	holds, err = d.call(func() (holds *peerwire.Holds, _ error) {
		holds, contents = d.w.devices[id].Lent(d.id)
		return holds, nil
	})
	return holds, contents, err
}

func (d *device) restart() {
	d.pending = map[string][]byte{}
	d.Ledger = Open(Options{Journal: d, Volume: d, Lenders: d, Random: d.w.random.Int64})
	for content := range d.wanted {
		d.Need(content, 1)
	}
	for content := range d.stock {
		d.Stir(content)
	}
}

func (d *device) have(content object.Content, stock wire.Stock) {
	if d.stock[content] = stock; !d.wanted[content] {
		d.wanted[content] = true
		d.Need(content, 1)
	}
	d.Stir(content)
}

func (d *device) forget(content object.Content) {
	if d.wanted[content] {
		delete(d.wanted, content)
		d.Need(content, -1)
	}
}

// grounded follows the holds that both ends know of.
func (d *device) grounded(content object.Content, steps int) bool {
	return d.stock[content] == wire.Stock_RESIDENT || steps > 0 && slices.ContainsFunc(d.Standing(content).Holders, func(id string) bool {
		lender := d.w.devices[id]
		return lender.disk[lentPrefix+d.id+"/"+string(content.Append(nil))] != nil && lender.grounded(content, steps-1)
	})
}

func (w *world) step() {
	ctx, pick := w.Context(), w.random.Perm(len(w.ids))
	d, other, content := w.devices[w.ids[pick[0]]], w.ids[pick[1]], w.contents[w.random.IntN(len(w.contents))]
	switch choice := w.random.IntN(30); {
	case choice == 0 && len(w.late) > 0:
		i := w.random.IntN(len(w.late))
		w.late[i]()
		w.late = slices.Delete(w.late, i, i+1)
	case choice < 6:
		_, _ = d.Tend(ctx, true)
	case choice < 8:
		d.forget(content)
	case choice == 8 && (d.stock[content] == wire.Stock_PLACEHOLDER || w.random.IntN(4) == 0): // it is expanded, or written
		d.have(content, wire.Stock_RESIDENT)
	case choice == 24:
		d.SetLender(other, w.random.IntN(2) == 0)
	case d.calling:
	case choice == 9:
		d.restart()
	case choice < 16: // a version arrives
		d.Need(content, 1)
		if d.Secure(ctx, other, []object.Content{content}) == nil && d.Standing(content).Grounded() {
			d.have(content, max(d.stock[content], wire.Stock_PLACEHOLDER))
		}
		d.Need(content, -1)
	case choice < 23 && d.stock[content] == wire.Stock_RESIDENT:
		given, done := d.Give(ctx, []object.Content{content}, []string{other, w.ids[pick[2]]}, 1+w.random.IntN(2))
		if d.travel(); len(given[content]) > 0 && d.stock[content] == wire.Stock_RESIDENT {
			d.stock[content] = wire.Stock_PLACEHOLDER
			d.Stir(content)
			w.contractions++
		}
		done()
	case choice == 23:
		_ = d.Secure(ctx, other, d.Unheld())
	default:
		_ = d.Settle(ctx, other, false)
	}
	for _, d := range w.devices {
		for content := range d.stock {
			if d.wanted[content] && !d.grounded(content, len(w.ids)) {
				w.Fatalf("%s has a placeholder of %d that leads to no bytes", d.id, content.Size)
			}
		}
	}
}

func TestEveryPlaceholderLeadsToBytesAndNoHoldIsLeftOver(t *testing.T) {
	contractions := 0
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			w := &world{T: t, random: rand.New(rand.NewPCG(seed, 8)), devices: map[string]*device{}, ids: []string{"a", "b", "c", "d"}[:3+seed%2]}
			for size := range 2 {
				w.contents = append(w.contents, object.Content{Hash: object.Sum([]byte{byte(size)}), Size: int64(size + 1)})
			}
			for _, id := range w.ids {
				w.devices[id] = &device{w: w, id: id, disk: map[string][]byte{}, stock: map[object.Content]wire.Stock{}, wanted: map[object.Content]bool{}}
				w.devices[id].restart()
			}
			for range 1000 {
				w.step()
			}
			w.calm, contractions = true, contractions+w.contractions
			for range 2 * len(w.ids) {
				for _, id := range w.ids {
					d := w.devices[id]
					for _, content := range w.contents {
						d.forget(content)
					}
					_, err := d.Tend(t.Context(), true)
					for _, other := range slices.DeleteFunc(slices.Clone(w.ids), func(other string) bool { return other == id }) {
						d.SetLender(other, false)
						err = errors.Join(err, d.Secure(t.Context(), other, d.Unheld()), d.Settle(t.Context(), other, false))
					}
					if err != nil {
						t.Fatal(err)
					}
				}
			}
			for id, d := range w.devices {
				if lent, borrowed := d.Totals(); len(lent)+len(d.stock)+len(d.entries) > 0 || borrowed > 0 {
					t.Fatalf("%s still lends %v, borrows %d, has %d files and knows of %d", id, lent, borrowed, len(d.stock), len(d.entries))
				}
			}
		})
	}
	if contractions < *seeds {
		t.Fatalf("only %d files were contracted", contractions)
	}
}
