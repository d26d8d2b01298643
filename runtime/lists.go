package runtime

import (
	"context"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// withLists is a volume as it is served. Thrift sends a nil list as no result, which is an error in other languages.
type withLists struct{ *volume }

func list[T any](items []T, err error) ([]T, error) {
	if items == nil {
		items = []T{}
	}
	return items, err
}

func (w withLists) Fetch(ctx context.Context, ranges []*wire.Range) ([]*wire.Span, error) {
	return list(w.volume.Fetch(ctx, ranges))
}

func (w withLists) Contract(ctx context.Context, items []int64) ([]*wire.Refusal, error) {
	return list(w.volume.Contract(ctx, items))
}

func (w withLists) Check(ctx context.Context, items []int64, deep bool) ([]*wire.Refusal, error) {
	return list(w.volume.Check(ctx, items, deep))
}

func (w withLists) Repair(ctx context.Context) ([]string, error) { return list(w.volume.Repair(ctx)) }

func (w withLists) RemoveRemote(ctx context.Context, name string, force bool) ([]string, error) {
	return list(w.volume.RemoveRemote(ctx, name, force))
}

func (w withLists) CreateMotif(ctx context.Context, request *wire.MotifRequest) ([]string, error) {
	return list(w.volume.CreateMotif(ctx, request))
}

func (w withLists) ListMotifs(ctx context.Context, name string, after []byte) ([]*wire.Motif, error) {
	return list(w.volume.ListMotifs(ctx, name, after))
}
