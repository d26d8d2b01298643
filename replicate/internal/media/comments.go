package media

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"slices"

	"github.com/dhowden/tag"
)

const flacMagic, oggMagic, commentBlock, lastBlock = "fLaC", "OggS", 4, 0x80

// readTags shows the library only the comments of a FLAC or Ogg file, since it allocates whatever length a picture claims.
func readTags(file *io.SectionReader) (tag.Metadata, error) {
	var magic [4]byte
	_, _ = file.ReadAt(magic[:], 0) // the library meets the same failure
	find := map[string]func(*io.SectionReader) ([]byte, error){flacMagic: flacComments, oggMagic: oggComments}[string(magic[:])]
	if find == nil {
		return tag.ReadFrom(file)
	}
	comments, err := find(file)
	if err != nil {
		return nil, err
	}
	hidePictures(comments)
	header := binary.BigEndian.AppendUint32([]byte(flacMagic), (commentBlock|lastBlock)<<24|uint32(len(comments))&0xffffff)
	return tag.ReadFLACTags(bytes.NewReader(slices.Concat(header, comments)))
}

func flacComments(file *io.SectionReader) ([]byte, error) {
	var header [4]byte
	for at := int64(len(flacMagic)); header[0]&lastBlock == 0; {
		if _, err := file.ReadAt(header[:], at); err != nil {
			return nil, err
		}
		length := int64(binary.BigEndian.Uint32(header[:]) & 0xffffff)
		if header[0]&^lastBlock == commentBlock {
			return io.ReadAll(io.NewSectionReader(file, at+4, length))
		}
		at += 4 + length
	}
	return nil, tag.ErrNoTagsFound
}

// oggComments returns the first packet of Vorbis or Opus comments, in any of the file's streams.
func oggComments(file *io.SectionReader) ([]byte, error) {
	var header [27]byte
	var lengths, segment [255]byte
	pages := bufio.NewReader(file)
	for unfinished := map[uint32][]byte{}; ; {
		if _, err := io.ReadFull(pages, header[:]); err != nil || string(header[:4]) != oggMagic {
			return nil, tag.ErrNoTagsFound
		}
		stream, count := binary.LittleEndian.Uint32(header[14:]), header[26]
		if _, err := io.ReadFull(pages, lengths[:count]); err != nil {
			return nil, err
		}
		for _, length := range lengths[:count] {
			if _, err := io.ReadFull(pages, segment[:length]); err != nil {
				return nil, err
			}
			if unfinished[stream] = append(unfinished[stream], segment[:length]...); int(length) == len(segment) {
				continue
			}
			for _, prefix := range []string{"\x03vorbis", "OpusTags"} {
				if comments, found := bytes.CutPrefix(unfinished[stream], []byte(prefix)); found {
					return comments, nil
				}
			}
			delete(unfinished, stream)
		}
	}
}

// hidePictures gives another key to each comment that is one. Before the comments come a vendor's name and their count.
func hidePictures(block []byte) {
	for skip := 4; len(block) >= 4; skip = 0 {
		length := int(min(uint64(binary.LittleEndian.Uint32(block)), uint64(len(block)-4)))
		if key, _, _ := bytes.Cut(block[4:][:length], []byte("=")); string(bytes.ToLower(key)) == "metadata_block_picture" {
			key[0] = '_'
		}
		block = block[min(4+length+skip, len(block)):]
	}
}
