package s3store

import (
	"crypto/md5"
	"encoding/base64"
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tidemark-backup/tidemark/internal/store/httpstore"
)

// addChecksum has the store check an upload before it acknowledges it, which a
// bucket with Object Lock insists on. It goes in a header, since trailers break
// many stores. A CRC costs both ends next to nothing; MD5 works everywhere.
func addChecksum(in *s3.PutObjectInput, data []byte, useMD5 bool) {
	if useMD5 {
		sum := md5.Sum(data)
		in.ContentMD5 = aws.String(base64.StdEncoding.EncodeToString(sum[:]))
		return
	}
	in.ChecksumCRC32C = aws.String(httpstore.CRC32C(data))
}

// mayRefuseCRC reports whether an answer is one that stores give to a header
// which they do not know, or to the lack of the one that they do.
func mayRefuseCRC(err error) bool {
	return slices.Contains([]string{"NotImplemented", "InvalidArgument", "InvalidRequest", "MissingContentMD5"}, errorCode(err))
}
