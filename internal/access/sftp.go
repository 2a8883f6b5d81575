package access

// The store registers its URL scheme.
import _ "github.com/tidemark-backup/tidemark/internal/sftpstore"
