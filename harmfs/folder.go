package harmfs

import (
	"cmp"
	"context"
	"time"

	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// newsPatience bounds how long a call outlasts a runtime that has been killed, and takes what the next is waiting for.
	newsPatience = 5 * time.Second
	// Changes gather until there has been none for quietFor, in which an editor finishes its renames. In a burst that saves
	// the versions of what is soon changed again, and the syncs of the disk that each batch costs.
	quietFor, gatherAtMost = 200 * time.Millisecond, 2 * time.Second
)

// folder implements wire.Folder. The IDL describes each call.
type folder struct {
	rpc.Greeting
	// ctx ends with the shim.
	ctx  context.Context
	tree *tree.Tree
}

// scanned waits until every file is known, without which it would seem that some content is not here.
func (f folder) scanned() error {
	select {
	case <-f.tree.Graph.Ready():
		return nil
	case <-f.ctx.Done():
		return rpc.Fail(f.ctx.Err())
	}
}

func (f folder) Changes(_ context.Context, anew bool) (*wire.Changes, error) {
	if err := f.scanned(); err != nil {
		return nil, err
	} else if anew {
		if err := f.tree.RenewNews(); err != nil {
			return nil, rpc.Fail(err)
		}
	}
	f.tree.Poll()
	return f.tree.News(), nil
}

func (f folder) AwaitChanges(ctx context.Context) (bool, error) {
	select {
	case <-f.tree.Arrived():
	case <-time.After(newsPatience):
		return false, nil
	case <-ctx.Done():
		return false, nil
	}
	for first, last := time.Now(), time.Now(); time.Since(last) < quietFor && time.Since(first) < gatherAtMost && ctx.Err() == nil; {
		time.Sleep(quietFor / 10) // rather than wake for each change
		select {
		case <-f.tree.Arrived():
			last = time.Now()
		default:
		}
	}
	return true, nil
}

func (f folder) Look(_ context.Context, asked []*wire.Node) ([]*wire.Node, error) {
	nodes := make([]*wire.Node, len(asked))
	for i, node := range asked {
		nodes[i] = f.tree.Look(node)
	}
	return nodes, nil
}

func (f folder) Share(ctx context.Context, nodes []*wire.Node) ([]*wire.Refusal, error) {
	refusals, err := f.tree.Share(ctx, nodes)
	return refusals, rpc.Fail(err)
}

func (f folder) Arrange(ctx context.Context, steps []*wire.Arrangement) ([]*wire.Arranged, error) {
	results, err := f.tree.Arrange(ctx, steps)
	return results, rpc.Fail(err)
}

func (f folder) Stock(_ context.Context, contents []*wire.Part) ([]wire.Stock, error) {
	if err := f.scanned(); err != nil {
		return nil, err
	}
	stocks, err := f.tree.Stock(contents)
	return stocks, rpc.Fail(err)
}

func (f folder) ReadShared(ctx context.Context, ranges []*wire.Range) ([]*wire.Span, error) {
	window, err := rpc.Window(ctx, wire.WINDOW_BYTES)
	if err != nil {
		return nil, err
	}
	spans := make([]*wire.Span, len(ranges))
	for i, r := range ranges {
		if r.Length < 0 || int(r.Length) > len(window) {
			return nil, rpc.Failf("range %d does not fit in the window", i)
		}
		if spans[i] = new(wire.Span); f.tree.ReadShared(r, window[:r.Length]) != nil {
			spans[i].Error = new("")
		}
		window = window[r.Length:]
	}
	return spans, nil
}

func (f folder) Discard(_ context.Context, unneeded, needed []*wire.Part) (failure error) {
	for _, part := range unneeded {
		failure = cmp.Or(failure, f.tree.Discard(part, false))
	}
	for _, part := range needed {
		failure = cmp.Or(failure, f.tree.Discard(part, true))
	}
	return rpc.Fail(failure)
}

func (f folder) Withdraw(context.Context) error {
	if err := f.scanned(); err != nil {
		return err
	}
	return rpc.Fail(f.tree.Withdraw())
}

func (f folder) Stow(_ context.Context, contents []*wire.Part) error {
	return rpc.Fail(f.tree.Stow(contents))
}

func (f folder) FollowOrdering(context.Context) error { return rpc.Fail(f.tree.FollowOrdering()) }
