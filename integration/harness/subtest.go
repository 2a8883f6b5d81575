package harness

// In returns the server for use in a subtest's lab.
func (s *Server) In(l *Lab) *Server {
	other := *s
	other.lab = l
	return &other
}

// Fatalf fails the test that the server is used in.
func (s *Server) Fatalf(format string, args ...any) {
	s.lab.Helper()
	s.lab.Fatalf(format, args...)
}
