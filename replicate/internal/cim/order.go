package cim

// The methods here are for names whose versions a log puts in order.

// Supersedes reports whether a version is another, or has it in its lineage.
func (v *Version) Supersedes(other *Version) bool { return v.Dot == other.Dot || v.supersedes(other) }

// Knows reports whether the replica need not be sent a version.
func (r *Replica) Knows(v *Version) bool { return r.known.has(v) }

// IsLevel reports whether it knows every version that it has heard of.
func (r *Replica) IsLevel() bool { return r.known.star.Covers(r.heard) }

// Overrule writes a version's state again, so that it supersedes another too.
func (r *Replica) Overrule(v, other *Version) (*Version, error) {
	return r.write(v.Name, v.State, lineageOf([]*Version{v, other}), nil)
}

// Yield moves a version that has lost to the name of a conflict, and leaves the winner as it is.
func (r *Replica) Yield(v, winner *Version) error {
	if !v.SameBody(&winner.State) {
		if err := r.keepAside(v); err != nil {
			return err
		}
	}
	_, err := r.write(v.Name, State{Form: Deleted}, lineageOf([]*Version{v}), nil)
	return err
}
