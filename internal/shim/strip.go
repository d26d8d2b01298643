package shim

// A Stripper is embedded in a public type, so that an eject can reach what users' programs must not.
type Stripper struct{ strip func() error }

// NewStripper takes what removes a store's records.
func NewStripper(strip func() error) Stripper { return Stripper{strip} }

func (s Stripper) stripRecords() error { return s.strip() }

// Strip turns a shim's files into ordinary ones. They must all be expanded, and the runtime must not contract.
func Strip(s interface{ stripRecords() error }) error { return s.stripRecords() }
