package cim

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
)

// The fields of a state. Any other is a tag's key after tagField.
const bodyField, modeField, mtimeField, tagField = "/body", "/mode", "/mtime", "."

func (s *State) fields() map[string]string {
	all := map[string]string{bodyField: fmt.Sprint(s.Form, s.Size, s.Body), modeField: strconv.Itoa(int(s.Mode)), mtimeField: fmt.Sprint(s.Mtime.Unix(), s.Mtime.Nanosecond())}
	for _, tag := range s.Tags {
		all[tagField+tag.Key] = tag.Value
	}
	return all
}

// Live returns an item's versions that are not deletes, so an edit beats a delete. The one that keeps the name is first:
// a directory, or else the last modified.
func (r *Replica) Live(item Item) []*Version {
	all := r.items[item]
	if len(all) == 1 && all[0].Form != Deleted {
		return all
	}
	all = slices.DeleteFunc(slices.Clone(all), func(v *Version) bool { return v.Form == Deleted })
	rank := map[Form]int{Directory: -1}
	slices.SortFunc(all, func(a, b *Version) int {
		return cmp.Or(rank[a.Form]-rank[b.Form], b.Mtime.Compare(a.Mtime), a.Dot.Compare(b.Dot))
	})
	return all
}

// contenders returns those of some versions whose value of a field no other has changed or taken away.
func contenders(all []*Version, field string) []*Version {
	having := slices.DeleteFunc(slices.Clone(all), func(v *Version) bool {
		_, has := v.fields()[field]
		return !has
	})
	standing := slices.DeleteFunc(slices.Clone(having), func(v *Version) bool {
		return slices.ContainsFunc(all, func(other *Version) bool {
			return other.ancestry().Has(v.origin(field)) && (!slices.Contains(having, other) || other.origin(field) != v.origin(field))
		})
	})
	if len(standing) == 0 && len(having) == len(all) { // two replicas have settled one conflict in different ways
		return having
	}
	return standing
}

// Resolve settles a conflict. What different writers have changed is merged, field by field. A version whose body, or
// whose value of a tag, would be lost so is kept under another name. Versions that are alike stay as they are, since two
// replicas that resolve at once write such.
func (r *Replica) Resolve(item Item) error {
	all := r.Live(item)
	if !slices.ContainsFunc(all, func(v *Version) bool { return !v.Alike(&all[0].State) }) {
		return nil
	}
	winner := contenders(all, bodyField)[0]
	var kin, rivals []*Version
	for _, v := range all {
		if v.SameBody(&winner.State) || v.Form == winner.Form && !slices.Contains(contenders(all, bodyField), v) {
			kin = append(kin, v)
		} else if slices.Contains(contenders(all, bodyField), v) {
			rivals = append(rivals, v)
		}
	}
	merged, origins, disputed := merge(winner, kin)
	var kept []*Version
	for _, v := range append(rivals, disputed...) {
		if v.Form != Directory && !slices.ContainsFunc(kept, func(other *Version) bool { return other.Alike(&v.State) }) {
			if kept = append(kept, v); r.keepAside(v) != nil {
				return ErrReadOnly
			}
		}
	}
	_, err := r.write(winner.Name, merged, lineageOf(r.items[item]), origins)
	return err
}

// merge also returns the versions that have another value for some tag.
func merge(winner *Version, kin []*Version) (merged State, origins map[string]dots.Dot, disputed []*Version) {
	merged, origins = winner.State, map[string]dots.Dot{bodyField: winner.origin(bodyField)}
	merged.Tags = nil
	fields := map[string]string{}
	for _, v := range kin {
		maps.Copy(fields, v.fields())
	}
	for _, field := range slices.Sorted(maps.Keys(fields)) {
		standing := contenders(kin, field)
		if len(standing) == 0 || field == bodyField {
			continue
		}
		first := standing[0]
		switch origins[field] = first.origin(field); field {
		case modeField:
			if merged.Mode = strictest(standing); merged.Mode != first.Mode {
				delete(origins, field)
			}
		case tagField + rule.Labels:
			merged.Tags = append(merged.Tags, rule.Pair{Key: rule.Labels, Value: allLabels(standing)})
			if allLabels(standing) != first.fields()[field] {
				delete(origins, field)
			}
		case mtimeField:
			merged.Mtime = first.Mtime
		default:
			value := first.fields()[field]
			merged.Tags = append(merged.Tags, rule.Pair{Key: field[len(tagField):], Value: value})
			disputed = append(disputed, slices.DeleteFunc(standing, func(v *Version) bool { return v.fields()[field] == value })...)
		}
	}
	return merged, origins, disputed
}

// strictest allows what all of some versions do.
func strictest(all []*Version) uint32 {
	const sticky = 0o1000
	mode := uint32(0o777)
	for _, v := range all {
		mode = mode&(v.Mode|sticky) | v.Mode&sticky
	}
	return mode
}

func allLabels(all []*Version) string {
	var values []string
	for _, v := range all {
		values = append(values, v.fields()[tagField+rule.Labels])
	}
	if len(slices.Compact(values)) == 1 {
		return values[0]
	}
	return strings.Join(slices.Compact(slices.Sorted(slices.Values(rule.SplitLabels(strings.Join(values, ","))))), ",")
}

// Displace moves an item's versions to other names, because it is needed as a directory.
func (r *Replica) Displace(item Item) error {
	all := r.Live(item)
	for _, v := range all {
		if err := r.keepAside(v); err != nil {
			return err
		}
	}
	_, err := r.write(all[0].Name, State{Form: Deleted}, lineageOf(r.items[item]), nil)
	return err
}

func (r *Replica) keepAside(v *Version) error {
	name := ConflictName(v.Name, r.Roster().Name(v.Device()), mark(fmt.Append(nil, v.origin(bodyField), v.Tags)))
	if slices.ContainsFunc(r.items[ItemOf(name)], func(there *Version) bool { return there.Alike(&v.State) }) {
		return nil
	}
	_, err := r.write(name, v.State, nil, nil)
	return err
}

var conflictName = lazy.Regexp(`\.conflict-[a-z0-9_.-]+-[0-9a-f]{8}(\.[^./]*)?$`)

// IsConflict reports whether a name is one that ConflictName gives.
func IsConflict(name string) bool {
	return strings.Contains(name, ".conflict-") && conflictName().MatchString(name)
}

// ConflictName is where one device's version of an item is kept beside another. It keeps the extension.
func ConflictName(name, device string, mark int64) string {
	dir, base := path.Split(name)
	ext := path.Ext(base)
	if len(ext) > 16 || ext == base {
		ext = ""
	}
	suffix := fmt.Sprintf(".conflict-%s-%08x%s", device, uint32(mark), ext)
	if len(dir)+len(suffix) >= MostName {
		dir = ""
	}
	stem := strings.TrimSuffix(base, ext)
	if room := min(MostPart, MostName-len(dir)) - len(suffix); len(stem) > room {
		stem = strings.ToValidUTF8(stem[:room], "")
	}
	return dir + stem + suffix
}
