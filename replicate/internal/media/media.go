// Package media finds what a file says of itself, for filters: its MIME type, and a photo's or a song's own tags.
package media

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/bep/imagemeta"

	"github.com/harmonium-fs/harmonium/internal/rule"
)

const (
	// mostRead and mostCalls bound what the libraries may read of one file, and mostValue each fact.
	mostRead, mostCalls, mostValue = 16 << 20, 1 << 18, 512
)

// typeByExt does not ask the machine, so that every device gives the same answer.
func typeByExt(ext string) string {
	for _, kind := range [][2]string{
		{"image/jpeg", "jpg jpeg jpe"}, {"image/png", "png"}, {"image/gif", "gif"}, {"image/webp", "webp"}, {"image/tiff", "tif tiff"}, {"image/bmp", "bmp"},
		{"image/heic", "heic heif"}, {"image/avif", "avif"}, {"image/jxl", "jxl"}, {"image/svg+xml", "svg"}, {"image/x-raw", "dng cr2 cr3 nef arw pef raf orf rw2"},
		{"video/mp4", "mp4 m4v"}, {"video/quicktime", "mov"}, {"video/x-matroska", "mkv"}, {"video/webm", "webm"}, {"video/x-msvideo", "avi"},
		{"video/mpeg", "mpg mpeg"}, {"video/mp2t", "m2ts"}, {"video/3gpp", "3gp"}, {"video/x-ms-wmv", "wmv"},
		{"audio/mpeg", "mp3"}, {"audio/flac", "flac"}, {"audio/ogg", "ogg oga opus"}, {"audio/mp4", "m4a m4b"}, {"audio/aac", "aac"}, {"audio/wav", "wav"}, {"audio/aiff", "aif aiff"},
		{"application/pdf", "pdf"}, {"application/epub+zip", "epub"}, {"application/rtf", "rtf"}, {"application/msword", "doc"},
		{"application/vnd.ms-excel", "xls"}, {"application/vnd.ms-powerpoint", "ppt"},
		{"application/vnd.openxmlformats-officedocument.wordprocessingml.document", "docx"}, {"application/vnd.oasis.opendocument.text", "odt"},
		{"application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "xlsx"}, {"application/vnd.oasis.opendocument.spreadsheet", "ods"},
		{"application/vnd.openxmlformats-officedocument.presentationml.presentation", "pptx"}, {"application/vnd.oasis.opendocument.presentation", "odp"},
		{"application/zip", "zip"}, {"application/gzip", "gz tgz"}, {"application/x-tar", "tar"}, {"application/x-xz", "xz"}, {"application/zstd", "zst"},
		{"application/x-bzip2", "bz2"}, {"application/x-7z-compressed", "7z"}, {"application/x-rar-compressed", "rar"}, {"application/x-iso9660-image", "iso"},
		{"text/plain", "txt"}, {"text/markdown", "md"}, {"text/csv", "csv"}, {"text/html", "html htm"}, {"application/json", "json"},
	} {
		for known := range strings.FieldsSeq(kind[1]) {
			if known == ext {
				return kind[0]
			}
		}
	}
	return ""
}

// Facts never fails: what cannot be read or understood is left out. They are in order of key.
func Facts(name string, content io.ReaderAt, size int64) (pairs []rule.Pair) {
	ext := rule.Ext(name)
	facts := map[string]string{"mime": typeByExt(ext)}
	if facts["mime"] == "" {
		head := make([]byte, min(size, 512))
		n, _ := content.ReadAt(head, 0)
		if facts["mime"], _, _ = strings.Cut(http.DetectContentType(head[:n]), ";"); n < len(head) {
			facts["mime"] = "application/octet-stream"
		}
	}
	func() {
		defer func() { _ = recover() }() // the libraries do not expect every way in which a file can be broken
		switch reader := io.NewSectionReader(&limited{ReaderAt: content}, 0, size); rule.KindOf(facts["mime"]) {
		case "photo":
			readPhoto(facts, ext, reader)
		case "audio":
			readAudio(facts, reader)
		}
	}()
	for _, key := range slices.Sorted(maps.Keys(facts)) {
		if value := strings.Trim(facts[key], " \x00"); value != "" && value != "0" {
			pairs = append(pairs, rule.Pair{Key: key, Value: strings.ToValidUTF8(value[:min(len(value), mostValue)], "")})
		}
	}
	return pairs
}

type limited struct {
	io.ReaderAt
	bytes, calls int
}

func (l *limited) ReadAt(p []byte, offset int64) (int, error) {
	if l.bytes, l.calls = l.bytes+len(p), l.calls+1; l.bytes > mostRead || l.calls > mostCalls {
		return 0, errors.New("its metadata is too large")
	}
	return l.ReaderAt.ReadAt(p, offset)
}

func readAudio(facts map[string]string, reader *io.SectionReader) {
	if m, err := readTags(reader); err == nil {
		track, _ := m.Track()
		maps.Copy(facts, map[string]string{
			"title": m.Title(), "artist": cmp.Or(m.Artist(), m.AlbumArtist()), "album": m.Album(), "genre": m.Genre(), "year": fmt.Sprint(m.Year()), "track": fmt.Sprint(track),
		})
	}
}

func readPhoto(facts map[string]string, ext string, reader io.ReadSeeker) {
	format := cmp.Or(
		map[string]imagemeta.ImageFormat{"dng": imagemeta.DNG, "cr2": imagemeta.CR2, "nef": imagemeta.NEF, "arw": imagemeta.ARW, "pef": imagemeta.PEF}[ext],
		map[string]imagemeta.ImageFormat{
			"image/jpeg": imagemeta.JPEG, "image/png": imagemeta.PNG, "image/tiff": imagemeta.TIFF, "image/webp": imagemeta.WebP, "image/heic": imagemeta.HEIF, "image/avif": imagemeta.AVIF,
		}[facts["mime"]])
	if format == imagemeta.ImageFormatAuto {
		return
	}
	found := map[string]string{}
	result, _ := imagemeta.Decode(imagemeta.Options{ // what came before a fault still counts
		R: reader, ImageFormat: format, Sources: imagemeta.EXIF | imagemeta.IPTC | imagemeta.XMP | imagemeta.CONFIG,
		ShouldHandleTag: func(info imagemeta.TagInfo) bool {
			return slices.Contains([]string{"Make", "Model", "DateTimeOriginal", "Artist", "Rating", "Keywords", "Subject", "Title"}, info.Tag)
		},
		HandleTag: func(info imagemeta.TagInfo) error {
			if list, ok := info.Value.([]string); ok {
				info.Value = strings.Join(list, ",")
			}
			found[info.Tag] = cmp.Or(found[info.Tag], strings.Trim(fmt.Sprint(info.Value), " \x00"))
			return nil
		},
	})
	maps.Copy(facts, map[string]string{
		"camera": found["Model"], "artist": found["Artist"], "title": found["Title"], "rating": found["Rating"], rule.Keywords: cmp.Or(found["Subject"], found["Keywords"]),
		"width": fmt.Sprint(result.ImageConfig.Width), "height": fmt.Sprint(result.ImageConfig.Height),
	})
	if maker, _, _ := strings.Cut(found["Make"], " "); !strings.HasPrefix(strings.ToLower(found["Model"]), strings.ToLower(maker)) {
		facts["camera"] = maker + " " + found["Model"]
	}
	// EXIF has 2024:05:01 12:00:00, and XMP 2024-05-01T12:00:00.
	if taken := found["DateTimeOriginal"]; len(taken) >= 19 && taken[0] > '0' && taken[0] <= '9' {
		facts["year"], facts["taken"] = taken[:4], strings.ReplaceAll(taken[:10], ":", "-")+" "+taken[11:19]
	}
}
