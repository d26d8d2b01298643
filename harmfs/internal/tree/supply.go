package tree

import (
	"context"
	"errors"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

var errUnmade = errors.New("its motif has not made it; harmonium explain says why")

// prepare has a held placeholder's motifs run, if it needs them. That comes before the first read, because a read
// has a time limit and holds up the kernel's other reads. It needs n.mu, and releases it meanwhile.
func (t *Tree) prepare(caller Caller, n *Node) error {
	k := n.kin.Load()
	if k == nil {
		return nil
	}
	if n.unmade() && !k.making && !n.proven {
		return errUnmade
	}
	if n.whole() || caller.impatient || !k.leaning && !t.Graph.Standing(n.id).Made {
		return nil
	}
	content := n.content()
	if k.pins[content] == nil {
		k.pins[content] = t.Graph.Pin(content)
	}
	n.mu.Unlock()
	err := caller.attend(func(ctx context.Context) error { return t.Graph.Prepare(ctx, n.id, content, false) })
	n.mu.Lock()
	if n.whole() {
		return nil
	} else if n.content() != content {
		return t.prepare(caller, n)
	}
	return err
}

// supply is Runtime.Fetch, with the motifs of files that have any. Ranges of such a file lie in order.
func (t *Tree) supply(ranges []*wire.Range, use func(i int, data []byte, zeros int64, err error)) {
	if len(ranges) == 0 || !t.anyKin.Load() || ranges[0].Item != ranges[len(ranges)-1].Item || !t.Graph.Standing(ranges[0].Item).Made {
		t.runtime.Fetch(ranges, use)
		return
	}
	for first := 0; first < len(ranges); {
		end := first + 1
		for end < len(ranges) && ranges[end].Offset == ranges[end-1].Offset+object.ChunkSize {
			end++
		}
		t.supplyRun(ranges[first:end], func(i int, data []byte, zeros int64, err error) { use(first+i, data, zeros, err) })
		first = end
	}
}

// supplyRun takes ranges that adjoin from what has been prepared, or else from the keepers, or else runs a motif.
func (t *Tree) supplyRun(run []*wire.Range, use func(i int, data []byte, zeros int64, err error)) {
	content, last := object.Content{Hash: object.Hash(run[0].Hash), Size: run[0].Size}, run[len(run)-1]
	defer t.Graph.Pin(content)()
	ctx, cancel := context.WithTimeout(t.Graph.Context(), t.Budget.ReadTimeout())
	defer cancel()
	buffer, speculative := make([]byte, last.Offset+int64(last.Length)-run[0].Offset), run[0].Speculative
	part := func(r *wire.Range) []byte { return buffer[r.Offset-run[0].Offset:][:r.Length] }
	served, err := t.Graph.Read(ctx, content, run[0].Offset, buffer)
	if !served {
		for _, r := range run {
			r.Speculative = true // the graph has the cause, if the motifs fail too
		}
		t.runtime.Fetch(run, func(i int, data []byte, _ int64, failure error) {
			if copy(part(run[i]), data); failure != nil {
				err = failure
			}
		})
	}
	if err != nil && !speculative {
		if err = t.Graph.Prepare(t.Graph.Context(), run[0].Item, content, true); err == nil {
			if served, err = t.Graph.Read(t.Graph.Context(), content, run[0].Offset, buffer); !served {
				err = errLookAgain // the file has all its bytes by now
			}
		} else {
			err = errors.New(err.Error())
		}
	}
	for i, r := range run {
		if err != nil {
			use(i, nil, 0, err)
		} else {
			use(i, part(r), 0, nil)
		}
	}
}
