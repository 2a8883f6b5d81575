package s3store

import (
	"crypto/md5"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// addChecksum has the store check an upload before it acknowledges it, which a
// bucket with Object Lock insists on. It goes in a header, since trailers break
// many stores. A CRC costs both ends next to nothing; MD5 works everywhere.
func addChecksum(in *s3.PutObjectInput, data []byte, useMD5 bool) {
	if useMD5 {
		sum := md5.Sum(data)
		in.ContentMD5 = aws.String(base64.StdEncoding.EncodeToString(sum[:]))
		return
	}
	sum := binary.BigEndian.AppendUint32(nil, crc32.Checksum(data, castagnoli))
	in.ChecksumCRC32C = aws.String(base64.StdEncoding.EncodeToString(sum))
}

// mayRefuseCRC reports whether an answer is one that stores give to a header
// which they do not know, or to the lack of the one that they do.
func mayRefuseCRC(err error) bool {
	return slices.Contains([]string{"NotImplemented", "InvalidArgument", "InvalidRequest", "MissingContentMD5"}, errorCode(err))
}
