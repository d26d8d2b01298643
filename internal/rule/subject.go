package rule

import (
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
)

// The kinds that no content tells.
const Directory, Link = "directory", "link"

// The keys of facts that are no attributes themselves, and that of the tag that desktops keep their labels in.
const Keywords, Labels = "keywords", "xdg.tags"

var (
	kinds = []string{"photo", "video", "audio", "document", "text", "archive", "other", Directory, Link}
	// A tag may stand in for any of these from "taken" and from "rating" on.
	texts   = []string{"path", "name", "ext", "kind", "mime", "modified", "taken", "camera", "title", "artist", "album", "genre"}
	numbers = []string{"size", "rating", "year", "width", "height", "track"}
)

// Attributes lists those that every item has.
func Attributes() []string { return slices.Concat(texts, numbers, []string{"tags"}) }

// IsNumber reports whether one of those is a number.
func IsNumber(attribute string) bool { return slices.Contains(numbers, attribute) }

// A Pair is a tag, or a fact that an item's content gives.
type Pair struct{ Key, Value string }

// Subject is what a filter can ask about.
type Subject struct {
	Path string
	// Kind is empty for a regular file.
	Kind        string
	Size        int64
	Modified    time.Time
	Tags, Facts []Pair
	// Now is for a policy, which can ask about age.
	Now time.Time
}

func lookUp(pairs []Pair, key string) (string, bool) {
	for _, p := range pairs {
		if p.Key == key {
			return p.Value, true
		}
	}
	return "", false
}

// Ext is a path's extension, in lower case and without the dot.
func Ext(name string) string { return strings.ToLower(strings.TrimPrefix(path.Ext(name), ".")) }

// KindOf is that of a file with a MIME type.
func KindOf(mime string) string {
	family, subtype, _ := strings.Cut(mime, "/")
	has := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(subtype, part) })
	}
	switch {
	case family == "image":
		return "photo"
	case family == "video", family == "audio", family == "text":
		return family
	case has("pdf", "epub", "document", "msword", "ms-excel", "ms-powerpoint", "rtf", "postscript"):
		return "document"
	case has("zip", "tar", "compressed", "xz", "zstd", "iso9660"):
		return "archive"
	case has("json"):
		return "text"
	}
	return "other"
}

// Text returns an attribute, or else a tag. One that the item lacks is empty.
func (s *Subject) Text(key string) string {
	switch key {
	case "path":
		return s.Path
	case "name":
		return path.Base(s.Path)
	case "ext":
		return Ext(s.Path)
	case "kind":
		if s.Kind != "" {
			return s.Kind
		}
		return KindOf(s.Text("mime"))
	case "modified":
		return s.Modified.UTC().Format(time.DateTime)
	case "size":
		return strconv.FormatInt(s.Size, 10)
	}
	value, tagged := lookUp(s.Tags, key)
	if !tagged || key == "mime" {
		value, _ = lookUp(s.Facts, key)
	}
	return value
}

// number is missing for what is no number.
func number(text string, missing float64) float64 {
	if n, err := strconv.ParseFloat(strings.TrimSpace(text), 64); err == nil {
		return n
	}
	return missing
}

// SplitLabels undoes the form of user.xdg.tags.
func SplitLabels(text string) (labels []string) {
	for label := range strings.SplitSeq(text, ",") {
		if label = strings.Trim(label, " \x00"); label != "" {
			labels = append(labels, label)
		}
	}
	return labels
}

// A variable is an attribute or a tag, as the type that a filter uses it for.
type variable struct {
	key string
	tag bool
	// like is a value of that type.
	like any
}

func (v variable) text(s *Subject) string {
	if v.tag {
		text, _ := lookUp(s.Tags, v.key)
		return text
	} else if v.key == "tags" {
		labels, _ := lookUp(s.Tags, Labels)
		keywords, _ := lookUp(s.Facts, Keywords)
		return labels + "," + keywords
	}
	return s.Text(v.key)
}

func (v variable) of(s *Subject) any {
	if !v.tag && v.key == Age {
		return s.Now.Sub(s.Modified).Hours() / 24
	} else if !v.tag && v.key == "size" {
		return float64(s.Size)
	}
	text := v.text(s)
	switch v.like.(type) {
	case []string:
		return SplitLabels(text)
	case bool:
		return slices.Contains([]string{"true", "yes", "1"}, strings.ToLower(text))
	case float64:
		if v.tag {
			return number(text, math.NaN()) // which is neither less nor more than anything
		}
		return number(text, 0)
	}
	return text
}
