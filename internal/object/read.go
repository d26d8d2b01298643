package object

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// maxGap is how many unwanted bytes a read takes in to save a request.
const maxGap = 128 << 10

// A Read asks for one chunk of some content.
type Read struct {
	Content Content
	Offset  int64
	// Dst has the chunk's length. It is filled and checked, unless Zeros or Err is set.
	Dst []byte

	// Zeros is how many bytes from Offset are zeros, if the whole chunk is.
	Zeros int64
	Err   error
}

// Length is that of the chunk.
func (r *Read) Length() int { return len(r.Dst) }

// wanted is a read whose blob has been found.
type wanted struct {
	*Read
	hash Hash
	at   place
}

// Read carries out reads side by side. Chunks that lie together in a pack come in one request.
func (r *Repo) Read(ctx context.Context, reads []*Read) {
	var all []wanted
	for _, read := range reads {
		w := wanted{Read: read}
		if w.hash, read.Zeros, read.Err = r.nodes().locate(read.Content, read.Offset); read.Err != nil || read.Zeros > 0 {
			continue
		}
		switch places := r.places(w.hash); {
		case len(places) == 0:
			read.Err = ErrAbsent
		case int(places[0].length) != len(read.Dst):
			read.Err = errSize
		default:
			w.at = places[0]
			all = append(all, w)
		}
	}
	slices.SortStableFunc(all, func(a, b wanted) int {
		return cmp.Or(strings.Compare(a.at.frame.pack.name, b.at.frame.pack.name), cmp.Compare(a.at.frame.offset, b.at.frame.offset))
	})
	var work errgroup.Group
	work.SetLimit(sideBySide)
	for len(all) > 0 {
		n := 1
		for n < len(all) && together(all[0].at.frame, all[n-1].at.frame, all[n].at.frame) {
			n++
		}
		run := all[:n]
		if all = all[n:]; len(all) == 0 {
			r.readRun(ctx, run)
			break
		}
		work.Go(func() error {
			r.readRun(ctx, run)
			return nil
		})
	}
	_ = work.Wait()
}

func (f *frame) lone() bool { return len(f.blobs) == 1 && f.codec != codecInline }

// together reports whether next belongs in a run of frames from first to last.
func together(first, last, next *frame) bool {
	return next == last || first.lone() && next.lone() && next.pack == first.pack &&
		next.offset-last.offset-int64(last.stored) <= maxGap && next.offset+int64(next.stored)-first.offset <= maxRead
}

// readRun reads frames of one blob each, or the blobs of one frame.
func (r *Repo) readRun(ctx context.Context, run []wanted) {
	if first, last := run[0].at.frame, run[len(run)-1].at.frame; first.lone() {
		var failure error
		err := r.withStored(ctx, first.pack, first.offset, int(last.offset-first.offset)+last.stored, func(stored []byte) error {
			failure = nil
			for i, w := range run {
				if f := w.at.frame; i > 0 && f == run[i-1].at.frame {
					w.Err = run[i-1].Err
					copy(w.Dst, run[i-1].Dst)
				} else if _, w.Err = r.decode(f, stored[f.offset-first.offset:][:f.stored], w.Dst[:0:len(w.Dst)]); w.Err == nil && Sum(w.Dst) != w.hash {
					w.Err = f.damaged()
				}
				failure = cmp.Or(failure, w.Err)
			}
			return failure
		})
		for i := 0; failure == nil && i < len(run); i++ {
			run[i].Err = err
		}
	} else {
		err := r.withPlain(ctx, first, func(plain []byte) error {
			for _, w := range run {
				_, w.Err = r.cut(plain, w.hash, w.at, w.Dst)
			}
			return nil
		})
		for _, w := range run {
			w.Err = cmp.Or(err, w.Err)
		}
	}
	for _, w := range run {
		// The blob may have another copy, or a rewrite may have moved it meanwhile.
		if errors.Is(w.Err, ErrDamaged) || w.Err != nil && r.Scattered != nil && r.hasCopies(w.hash) {
			var blob []byte
			blob, w.Err = r.blob(ctx, w.hash)
			copy(w.Dst, blob)
		}
	}
}

// blob returns a checked blob from any of its places.
func (r *Repo) blob(ctx context.Context, hash Hash) ([]byte, error) {
	var tried []place
	for failure := ErrAbsent; ; {
		places := r.places(hash)
		i := slices.IndexFunc(places, func(at place) bool { return !slices.Contains(tried, at) })
		if i < 0 {
			return nil, failure
		}
		var data []byte
		cut := func(plain []byte) (err error) {
			data, err = r.cut(plain, hash, places[i], nil)
			return err
		}
		err := r.withPlain(ctx, places[i].frame, cut)
		if r.mended(places[i].frame.pack.name, err) {
			err = r.withPlain(ctx, places[i].frame, cut)
		}
		if !r.elsewhere(ctx, err) {
			return data, err
		}
		if tried = append(tried, places[i]); errors.Is(failure, ErrDamaged) {
			failure = err
		}
	}
}

// cut copies a blob out of its decoded frame, into dst if that is large enough.
func (r *Repo) cut(plain []byte, hash Hash, at place, dst []byte) ([]byte, error) {
	blob := plain[at.offset:][:at.length]
	if Sum(blob) != hash {
		r.decoded.Drop(at.frame)
		return nil, at.frame.damaged()
	}
	return append(dst[:0], blob...), nil
}

// withPlain lends use a decoded frame, through the cache. So reading one small file fetches its neighbours.
func (r *Repo) withPlain(ctx context.Context, f *frame, use func([]byte) error) error {
	if f.codec == codecInline {
		return use(f.inline)
	}
	load, mine := r.decoded.Begin(f)
	defer load.Release()
	if mine {
		var plain []byte
		err := r.withStored(ctx, f.pack, f.offset, f.stored, func(stored []byte) (err error) {
			plain, err = r.decode(f, stored, r.spare(f.decodedLength()))
			return err
		})
		if errors.Is(err, ErrDamaged) {
			f.bad.Store(true)
		}
		load.Finish(plain, err)
	}
	if !load.Finished() {
		select {
		case <-load.Done():
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	plain, err := load.Result()
	if err != nil {
		return err
	}
	return use(plain)
}

// spare returns room for a frame, if it can from one that the cache has dropped. As garbage, those would start a
// collection, of all that the runtime knows, after every few dozen files.
func (r *Repo) spare(length int) []byte {
	select {
	case buffer := <-r.decoded.Spare:
		if cap(buffer) >= length && cap(buffer) <= 2*length {
			return buffer[:0]
		}
	default:
	}
	return make([]byte, 0, length+length/16+64)
}

// withStored lends use a range of a pack, from another copy if it fails and there is one.
func (r *Repo) withStored(ctx context.Context, p *pack, offset int64, length int, use func([]byte) error) error {
	return r.fromNearest(ctx, p, length, r.reading(ctx, p, offset, length, use))
}

// reading is that for one copy. The buffer of a read that fails is dropped, as a store requires.
func (r *Repo) reading(ctx context.Context, p *pack, offset int64, length int, use func([]byte) error) func(objstore.Store) error {
	return func(from objstore.Store) error {
		buffer := r.codec.reads.Get().(*[maxRead]byte)
		if err := r.get(ctx, from, p.name, offset, buffer[:length]); err != nil {
			return err
		}
		defer r.codec.reads.Put(buffer)
		return use(buffer[:length])
	}
}

// decode spoils stored. It returns the frame's blobs, unchecked, in dst if that is large enough.
func (r *Repo) decode(f *frame, stored, dst []byte) ([]byte, error) {
	into := stored
	if f.codec == codecRaw && cap(dst) >= f.decodedLength() {
		into = dst
	}
	stored, authentic := newSealer(r.Key, f.pack.name).open(into, stored, f.offset)
	if !authentic {
		return nil, f.damaged()
	}
	plain, err := r.codec.decode(f, stored, dst)
	if f.seen.Store(err == nil); err == nil && r.Scattered != nil {
		f.bad.Store(false) // that was another copy
	}
	return plain, err
}

// ReadUpTo reads the start of some content by some function, to see whether that works.
func ReadUpTo(ctx context.Context, read func(context.Context, []*Read), content Content, end int64) error {
	source := ReadThrough(ctx, read, content, make([]byte, min(content.Size, min(Chunks(end), 8)*ChunkSize)))
	for offset := int64(0); offset < end; {
		_, zeros, err := source.Chunk(offset)
		if err != nil {
			return err
		}
		offset = max(offset+ChunkSize, Chunks(offset+zeros)*ChunkSize)
	}
	return nil
}

// ReadThrough gives content as a source, so that it can go from some keepers to another without being expanded.
// Each call of read asks for as many chunks as fit in buffer.
func ReadThrough(ctx context.Context, read func(context.Context, []*Read), content Content, buffer []byte) Source {
	return &copySource{ctx: ctx, read: read, content: content, buffer: buffer}
}

type copySource struct {
	ctx     context.Context
	read    func(context.Context, []*Read)
	content Content
	buffer  []byte
	ahead   []*Read
}

func (s *copySource) Size() int64 { return s.content.Size }

func (s *copySource) Chunk(offset int64) ([]byte, int64, error) {
	i := slices.IndexFunc(s.ahead, func(read *Read) bool { return read.Offset == offset })
	if i < 0 {
		i, s.ahead = 0, nil
		for at, room := offset, s.buffer; at < s.content.Size && len(room) >= s.content.ChunkLength(at); {
			length := s.content.ChunkLength(at)
			s.ahead = append(s.ahead, &Read{Content: s.content, Offset: at, Dst: room[:length]})
			at, room = at+int64(length), room[length:]
		}
		s.read(s.ctx, s.ahead)
	}
	if read := s.ahead[i]; read.Err != nil || read.Zeros > 0 {
		return nil, read.Zeros, read.Err
	}
	return s.ahead[i].Dst, 0, nil
}
