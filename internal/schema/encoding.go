package schema

import (
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/korean"
	"golang.org/x/text/encoding/simplifiedchinese"
)

// encodingID is PostgreSQL's number for a database's encoding.
type encodingID uint32

// encodings lacks UTF8 and SQL_ASCII, which need no conversion, and EUC_TW and
// MULE_INTERNAL, whose names are shown with escapes.
var encodings = map[encodingID]encoding.Encoding{
	1: japanese.EUCJP, 2: simplifiedchinese.GBK, 3: korean.EUCKR, 5: japanese.EUCJP,
	8: charmap.ISO8859_1, 9: charmap.ISO8859_2, 10: charmap.ISO8859_3, 11: charmap.ISO8859_4, 12: charmap.ISO8859_9,
	13: charmap.ISO8859_10, 14: charmap.ISO8859_13, 15: charmap.ISO8859_14, 16: charmap.ISO8859_15, 17: charmap.ISO8859_16,
	18: charmap.Windows1256, 19: charmap.Windows1258, 20: charmap.CodePage866, 21: charmap.Windows874, 22: charmap.KOI8R,
	23: charmap.Windows1251, 24: charmap.Windows1252,
	25: charmap.ISO8859_5, 26: charmap.ISO8859_6, 27: charmap.ISO8859_7, 28: charmap.ISO8859_8,
	29: charmap.Windows1250, 30: charmap.Windows1253, 31: charmap.Windows1254, 32: charmap.Windows1255, 33: charmap.Windows1257,
	34: charmap.KOI8U,
}

// encoding returns the encoding of a database's names, or nil if they are not converted.
func (tr *Tracker) encoding(db *database) encoding.Encoding {
	return encodings[tr.database(shared).encodings[db.oid]]
}

// text returns a name from a database's catalogs in UTF-8, where that can be done.
func (tr *Tracker) text(db *database, name string) string {
	if e := tr.encoding(db); e != nil {
		if text, err := e.NewDecoder().String(name); err == nil && !strings.ContainsRune(text, utf8.RuneError) {
			return text
		}
	}
	return name
}
