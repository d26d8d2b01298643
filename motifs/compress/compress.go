// Package compress is the motif that keeps content in compressed packs inside the store.
package compress

import (
	"context"
	"encoding/binary"
	"os"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
	"github.com/harmonium-fs/harmonium/internal/part"
)

// samples is how many chunks, evenly spread, decide whether an item shrinks.
const samples = 16

type keeper struct{ *object.Repo }

// Part is for runtime.Options.Parts.
func Part() part.Part { return part.New(func(s *part.Set) { s.OpenKeeper = open }) }

func open(dir string, indexes object.Indexes, guard object.Guard) (keeping.Keeper, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// A writer that was killed may have named a pack without making the name durable.
	if err := disk.SyncDir(dir); err != nil {
		return nil, err
	}
	repo, err := object.Open(object.Options{Store: directory.Store(dir), Indexes: indexes, Guard: guard})
	if err != nil {
		return nil, err
	}
	return keeper{repo}, repo.Sync(context.Background(), object.SyncOptions{Tidy: true})
}

func (keeper) Name() string { return "compress" }

func (k keeper) Begin(ctx context.Context) keeping.Batch { return batch{k.NewWriter(ctx)} }

func (k keeper) NewChecker(ctx context.Context, rigour object.Rigour) keeping.Checker {
	return k.Repo.NewChecker(ctx, rigour)
}

type batch struct{ *object.Writer }

func (b batch) Add(source object.Source, worth int64) (object.Content, error) {
	// An item that takes far more disk than it has bytes gains by being packed, whatever the bytes are.
	if worth > 0 && !gains(source.Size(), worth) {
		if err := b.judge(source, worth); err != nil {
			return object.Content{}, err
		}
	}
	return b.Writer.Add(source)
}

func gains(stored, worth int64) bool { return stored < worth-worth/32 }

// judge returns NoGain if the samples say that the source would take about worth bytes.
func (b batch) judge(source object.Source, worth int64) error {
	size := source.Size()
	chunks := object.Chunks(size)
	count := min(samples, chunks)
	fingerprint := binary.LittleEndian.AppendUint64(nil, uint64(size))
	seen := map[object.Hash]bool{}
	var sampled, stored float64
	for i := range count {
		offset := i * chunks / count * object.ChunkSize
		chunk, _, err := source.Chunk(offset)
		if err != nil {
			return err
		}
		if len(chunk) == 0 {
			continue // a hole, which takes no disk either way
		}
		hash := object.Sum(chunk)
		fingerprint = append(fingerprint, hash[:]...)
		sampled += float64(len(chunk))
		if !seen[hash] {
			stored += float64(b.Estimate(hash, chunk))
		}
		seen[hash] = true
		// What is not sampled yet is taken not to shrink at all.
		unsampled := float64(min(count*object.ChunkSize, size)) - sampled
		if gains(int64((stored+unsampled)/(sampled+unsampled)*float64(min(size, worth))), worth) {
			return nil
		}
	}
	if sampled == 0 || gains(int64(stored/sampled*float64(min(size, worth))), worth) {
		return nil
	}
	hash := object.Sum(fingerprint)
	return keeping.NoGain{Fingerprint: binary.LittleEndian.Uint64(hash[:])}
}
