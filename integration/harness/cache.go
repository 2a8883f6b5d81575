package harness

// Cache returns the directory in which the scripts install tools.
func Cache() string { return cache() }
