package access

import (
	// The store registers its URL scheme.
	_ "github.com/tidemark-backup/tidemark/internal/sftpstore"
)
