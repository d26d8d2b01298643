package media

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"image"
	"image/jpeg"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func facts(name string, data []byte) string {
	return fmt.Sprint(Facts(name, bytes.NewReader(data), int64(len(data))))
}

func pack(parts ...any) (data []byte) {
	for _, part := range parts {
		if text, ok := part.(string); ok {
			part = []byte(text)
		}
		data, _ = binary.Append(data, binary.BigEndian, part)
	}
	return data
}

// photo has EXIF with a camera and a date, and XMP with a rating and keywords.
func photo(t testing.TB) []byte {
	var plain bytes.Buffer
	if err := jpeg.Encode(&plain, image.NewGray(image.Rect(0, 0, 40, 30)), nil); err != nil {
		t.Fatal(err)
	}
	type entry struct {
		Tag, Type    uint16
		Count, Value uint32
	}
	const ascii, long = 2, 4
	exif := pack("Exif\x00\x00MM\x00*", uint32(8),
		uint16(3), entry{0x10f, ascii, 10, 68}, entry{0x110, ascii, 6, 78}, entry{0x8769, long, 1, 50}, uint32(0),
		uint16(1), entry{0x9003, ascii, 20, 84}, uint32(0),
		"Acme Ltd.\x00", "Z 100\x00", "2024:05:01 12:30:00\x00")
	xmp := `http://ns.adobe.com/xap/1.0/` + "\x00" + `<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
		<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:dc="http://purl.org/dc/elements/1.1/" xmp:Rating="4">
		<dc:subject><rdf:Bag><rdf:li>sea</rdf:li><rdf:li>dog</rdf:li></rdf:Bag></dc:subject></rdf:Description></rdf:RDF></x:xmpmeta>`
	return pack("\xff\xd8\xff\xe1", uint16(len(exif)+2), exif, "\xff\xe1", uint16(len(xmp)+2), xmp, plain.Bytes()[2:])
}

// song has ID3v2.3.
func song() []byte {
	var frames []byte
	for frame := range slices.Chunk([]string{"TIT2", "Caf\xe9", "TPE1", "The Reeds", "TALB", "Bellows", "TYER", "1999", "TRCK", "3/12"}, 2) {
		frames = pack(frames, frame[0], uint32(len(frame[1])+1), "\x00\x00\x00", frame[1])
	}
	return pack("ID3\x03\x00\x00", uint32(len(frames)), frames, make([]byte, 200))
}

// flac has a picture of one byte that claims some length, and then a title.
func flac(claimed uint32) []byte {
	const comment = "\x00\x00\x00\x00\x01\x00\x00\x00\x07\x00\x00\x00TITLE=a"
	return pack("fLaC\x06\x00\x00\x2a", uint32(3), uint32(9), "image/png", [5]uint32{}, claimed, "x", "\x84\x00", uint16(len(comment)), comment)
}

func TestFactsAreFound(t *testing.T) {
	const ofPhoto = "[{camera Acme Z 100} {height 30} {keywords sea,dog} {mime image/jpeg} {rating 4} {taken 2024-05-01 12:30:00} {width 40} {year 2024}]"
	for _, c := range []struct {
		name string
		data []byte
		want string
	}{
		{"a.JPG", photo(t), ofPhoto},
		{"no extension", photo(t), ofPhoto},
		{"a.mp3", song(), "[{album Bellows} {artist The Reeds} {mime audio/mpeg} {title Café} {track 3} {year 1999}]"},
		{"a.flac", flac(1), "[{mime audio/flac} {title a}]"},
		{"damaged.flac", flac(1 << 31), "[{mime audio/flac} {title a}]"},
		{"main.go", []byte("package main\n"), "[{mime text/plain}]"},
		{"empty.jpg", nil, "[{mime image/jpeg}]"},
	} {
		if got := facts(c.name, c.data); got != c.want {
			t.Errorf("%s: %s", c.name, got)
		}
	}
}

func TestBrokenFilesStillHaveAType(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 8))
	for name, sound := range map[string][]byte{"a.jpg": photo(t), "a.mp3": song(), "a.tiff": photo(t)[12:]} {
		for range 1000 {
			data := slices.Clone(sound[:1+random.IntN(len(sound))])
			for range 3 {
				data[random.IntN(min(len(data), 140))] = byte(random.IntN(256))
			}
			if got := facts(name, data); !strings.Contains(got, "{mime ") || !utf8.ValidString(got) {
				t.Fatalf("%q: %q", data, got)
			}
		}
	}
}

// pictured is comments with a title, and a picture that claims a length.
func pictured(key string, claimed uint32) string {
	picture := base64.StdEncoding.EncodeToString(pack(uint32(3), uint32(9), "image/png", [5]uint32{}, claimed, [600]byte{}))
	block := []byte("\x01\x00\x00\x00v\x02\x00\x00\x00")
	for _, comment := range []string{key + "=" + picture, "TITLE=a"} {
		block = append(binary.LittleEndian.AppendUint32(block, uint32(len(comment))), comment...)
	}
	return string(block)
}

// ogg has a page for each segment of its packets, without checksums.
func ogg(packets ...string) (file []byte) {
	for _, packet := range packets {
		for segment := range slices.Chunk([]byte(packet), 255) {
			file = append(file, pack("OggS", [22]byte{}, uint8(1), uint8(len(segment)), segment)...)
		}
	}
	return file
}

func TestAPictureInACommentIsNotUnpacked(t *testing.T) {
	for _, key := range []string{"METADATA_BLOCK_PICTURE", "metadata_bloc\u212a_picture"} {
		comments := pictured(key, 1<<30)
		for name, data := range map[string][]byte{
			"a.ogg":  ogg("\x01vorbis", "\x03vorbis"+comments+"\x01"),
			"a.opus": ogg("OpusHead", "OpusTags"+comments),
			"a.flac": pack("fLaC\x84\x00", uint16(len(comments)), comments),
		} {
			var got string
			if taken := rig.Allocated(func() { got = facts(name, data) }); taken > 1<<20 || !strings.Contains(got, "{title a}") {
				t.Errorf("%s gives %s, with %d bytes of memory", name, got, taken)
			}
		}
	}
}
