package object

import "encoding/binary"

const (
	// MostNode bounds a node's blob.
	MostNode = nodeHeader + fanOut*int64(nodeEntry)
	// ContentBytes is the length of what Append adds.
	ContentBytes = len(Hash{}) + 8
)

// Append adds the content's hash and size to data.
func (c Content) Append(data []byte) []byte {
	return binary.LittleEndian.AppendUint64(append(data, c.Hash[:]...), uint64(c.Size))
}

// DecodeContent undoes Append. It reports false for what names no content.
func DecodeContent(data []byte) (c Content, ok bool) {
	if len(data) != ContentBytes {
		return c, false
	}
	c = Content{Hash: Hash(data), Size: int64(binary.LittleEndian.Uint64(data[len(Hash{}):]))}
	return c, c.Size > 0 && c.Size <= MaxSize
}

// Identify names a source's content, and gives keep each node of its tree, which that must copy.
func Identify(source Source, keep func(hash Hash, node []byte)) (Content, error) {
	return split(source, func(hash Hash, blob []byte, node bool) error {
		if node {
			keep(hash, blob)
		}
		return nil
	})
}

// Nodes finds the nodes of trees that are in no pack. What it returns must have that hash.
type Nodes func(Hash) ([]byte, error)

// Locate returns the hash of the chunk at offset or, if that is all zeros, how many bytes from offset are.
func (nodes Nodes) Locate(c Content, offset int64) (hash Hash, zeros int64, err error) {
	return nodeSource(nodes).locate(c, offset)
}

// Node returns one from the indexes, or nil.
func (r *Repo) Node(hash Hash) []byte {
	node, _ := r.nodes()(hash)
	return node
}
