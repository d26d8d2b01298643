package media

import (
	"bytes"
	"slices"
	"testing"
	"unicode/utf8"

	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/rule"
)

func FuzzFacts(f *testing.F) {
	names := []string{"a.jpg", "a.tiff", "a.mp3", "a.flac", "a.m4a", "a.png", "a.webp", "a.heic", "a.ogg", "a.dng", "a"}
	for i, data := range [][]byte{
		photo(f), photo(f)[12:], song(),
		flac(1 << 31),
		pack(uint32(16), "ftypM4A ", uint32(0), uint32(33), "moov", uint32(25), "\xa9nam", uint32(17), "data", uint32(1), uint32(0), "a"),
		pack("\x89PNG\r\n\x1a\n", uint32(13), "IHDR", uint32(40), uint32(30), [9]byte{}),
		pack("RIFF\x16\x00\x00\x00WEBPVP8X\x0a\x00\x00\x00\x0c", [9]byte{}),
		pack(uint32(16), "ftypheic", uint32(0), uint32(28), "meta", uint32(0), uint32(16), "iloc", uint32(0), "\x44\x00", uint16(0)),
		ogg("OpusHead", "OpusTags"+pictured("METADATA_BLOCK_PICTURE", 1<<31)),
	} {
		f.Add(uint8(i), data)
	}
	f.Fuzz(func(t *testing.T, name uint8, data []byte) {
		var pairs []rule.Pair
		if taken := rig.Allocated(func() { pairs = Facts(names[int(name)%len(names)], bytes.NewReader(data), int64(len(data))) }); taken > 8*mostRead {
			t.Errorf("it takes %d bytes of memory", taken)
		}
		if !slices.ContainsFunc(pairs, func(p rule.Pair) bool { return p.Key == "mime" }) ||
			slices.ContainsFunc(pairs, func(p rule.Pair) bool { return len(p.Value) > mostValue || !utf8.ValidString(p.Value) }) {
			t.Errorf("its facts are %q", pairs)
		}
	})
}
