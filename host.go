package pairedns

// Host returns the namespace's host in lower case, followed by its port if that is not the usual one.
func (f *Factory) Host() string {
	if f.endpoint == nil { // no constructor made it, which pairing reports
		return ""
	}
	return f.endpoint.Host()
}
