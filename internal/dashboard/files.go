package dashboard

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	namesPerPage = 100
	// A picture has at most so many files.
	mostPictured = 24
)

// named is a name in the volume: as text to show, and as an ID that has its exact bytes.
type named struct {
	ID   string `json:"id"`
	Path string `json:"path"`
	Name string `json:"name"`
}

// nameOf returns nil for "".
func nameOf(name string) *named {
	if name == "" {
		return nil
	}
	shown := func(text string) string {
		if strings.Join(strings.Fields(text), " ") != text { // a page would hide those spaces
			return strconv.Quote(text)
		}
		return volume.Shown(text)
	}
	return &named{base64.RawURLEncoding.EncodeToString([]byte(name)), shown(name), shown(path.Base(name))}
}

// name undoes an ID. The empty one is the top.
func name(id string) (string, error) {
	raw, err := base64.RawURLEncoding.DecodeString(id)
	if name := path.Clean(string(raw)); err == nil && filepath.IsLocal(name) {
		return name, nil
	}
	return "", errors.New("that names nothing in the volume")
}

type portion struct {
	*named
	Directory bool                     `json:"directory"`
	Pinned    bool                     `json:"pinned"`
	States    map[string]summary.Tally `json:"states"`
}

func ofPortion(name string, p *wire.Portion) portion {
	told := portion{nameOf(name), p.Directory, p.Pinned, map[string]summary.Tally{}}
	for state, tally := range p.States {
		told.States[summary.StateName(state)] = summary.Tally(*tally)
	}
	return told
}

func (c *call) files() (any, error) {
	query := c.request.URL.Query()
	dir, err := name(query.Get("id"))
	if err != nil {
		return nil, err
	}
	offset, _ := strconv.ParseInt(query.Get("offset"), 10, 32)
	question := &wire.Question{Name: []byte(dir), Part: query.Get("part"), ByDisk: query.Get("by") == "disk", Offset: int32(offset), Limit: namesPerPage}
	b, err := volume.AskShim(c.ctx, c.Conn, func(shim wire.Shim) (*wire.Breakdown, error) { return shim.BreakDown(c.ctx, question) })
	if err != nil {
		return nil, fmt.Errorf("%s: %w", volume.Shown(dir), err)
	}
	trail, page := []*named{}, []portion{}
	for above := dir; above != "."; above = path.Dir(above) {
		trail = slices.Insert(trail, 0, nameOf(above))
	}
	for _, p := range b.Page {
		page = append(page, ofPortion(path.Join(dir, string(p.Name)), p))
	}
	return map[string]any{"whole": ofPortion(dir, b.Whole), "trail": trail, "count": b.Count, "page": page, "page_size": namesPerPage}, nil
}

// A pictured file has, for each of its motifs, the recipe as it was typed and the IDs of the inputs. A deleted one's is "".
type pictured struct {
	Named *named `json:"named"`
	summary.Explanation
	Recipes []string   `json:"recipes"`
	Inputs  [][]string `json:"inputs"`
}

// file returns a file and then, nearest first, those that it is made from.
func (c *call) file() (any, error) {
	first, err := name(c.request.URL.Query().Get("id"))
	if err != nil {
		return nil, err
	}
	var all []pictured
	for queue, i := []string{first}, 0; i < len(queue); i++ {
		e, err := summary.Explain(c.ctx, c.Conn, queue[i], queue[i])
		if err != nil && i == 0 {
			return nil, err
		} else if err != nil {
			continue // it has only just gone
		}
		p := pictured{Named: nameOf(queue[i]), Explanation: e}
		for _, m := range e.Motifs {
			ids := []string{}
			for _, input := range m.Dependencies {
				input, _ = filepath.Rel(c.Dir, input)
				if ids = append(ids, cmp.Or(nameOf(input), &named{}).ID); input != "" && len(queue) < mostPictured && !slices.Contains(queue, input) {
					queue = append(queue, input)
				}
			}
			p.Recipes, p.Inputs = append(p.Recipes, m.String()), append(p.Inputs, ids)
		}
		all = append(all, p)
	}
	return all, nil
}

// act pins, unpins, contracts or expands. It returns what the user should know.
func (c *call) act() (any, error) {
	target, err := name(c.body.ID)
	if err != nil {
		return nil, err
	}
	want, do := volume.Absent, c.Expand
	switch action := c.request.PathValue("action"); action {
	case "unpin":
		return []string{}, c.Pin(c.ctx, target, false)
	case "pin":
		err = c.Pin(c.ctx, target, true)
	case "contract":
		want, do = func(*wire.Item) bool { return true }, c.Contract
	case "expand":
	default:
		err = fmt.Errorf("there is no action %.40q", action)
	}
	if err != nil {
		return nil, err
	}
	files, err := c.Files(c.ctx, target, want)
	if err != nil {
		return nil, err
	}
	refused, err := do(c.ctx, files, func(_, _ int64) {})
	refused, left := volume.LeftOnPurpose(refused, target)
	if n := len(refused); n > 1 && err == nil {
		err = fmt.Errorf("%d files failed, such as %s: %s", n, volume.Shown(refused[0].Name), refused[0].Cause())
	} else if n > 0 && err == nil {
		err = fmt.Errorf("%s: %s", volume.Shown(refused[0].Name), refused[0].Cause())
	}
	notes := []string{}
	for _, reason := range slices.Sorted(maps.Keys(left)) {
		notes = append(notes, "Left resident: "+summary.Held(c.Volume, left[reason], reason)+".")
	}
	return notes, err
}
