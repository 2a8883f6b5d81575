package harness

// In returns the server for use in a subtest's lab.
func (s *Server) In(l *Lab) *Server {
	other := *s
	other.lab = l
	return &other
}
