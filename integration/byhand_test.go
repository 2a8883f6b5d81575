package integration

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"filippo.io/age"
	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// handReader reads a repository as docs/format.md says, with none of Tidemark's code.
type handReader struct {
	*harness.Lab
	objects fs.FS
	id      string
	secret  []byte
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func openByHand(l *harness.Lab, dir string) handReader {
	r := handReader{Lab: l, objects: os.DirFS(dir)}
	var marker struct {
		ID   string
		Keys []struct{ Wrapped []byte }
	}
	harness.Check(l, json.Unmarshal(must(fs.ReadFile(r.objects, "tidemark.json")), &marker))
	if r.id = marker.ID; len(marker.Keys) > 0 {
		r.secret = must(io.ReadAll(must(age.Decrypt(bytes.NewReader(marker.Keys[0].Wrapped), must(age.NewScryptIdentity(fixturePassphrase))))))
	}
	return r
}

// frames returns the plain bytes of each of an object's frames.
func (r handReader) frames(key string) (frames [][]byte) {
	le := binary.LittleEndian
	for data := must(fs.ReadFile(r.objects, key)); len(data) > 0; {
		end, number := 5+le.Uint32(data), uint64(len(frames))
		body := data[5:end]
		if xxh3.HashSeed(data[:end], xxh3.HashString(key)+number) != le.Uint64(data[end:]) {
			r.Fatalf("frame %d of %s has another checksum", number, key)
		}
		if r.secret != nil {
			gcm := must(cipher.NewGCM(must(aes.NewCipher(must(hkdf.Key(sha256.New, r.secret, []byte(r.id), "object "+key, 32))))))
			body = must(gcm.Open(nil, body[:12], body[12:], append(le.AppendUint64(nil, number), data[4])))
		}
		plain := body[13:]
		switch body[0] {
		case 1:
			plain = make([]byte, le.Uint32(body[1:]))
			must(lz4.UncompressBlock(body[13:], plain))
		case 2:
			plain = must(zstd.DecodeTo(nil, plain))
		}
		if xxh3.Hash(plain) != le.Uint64(body[5:]) {
			r.Fatalf("frame %d of %s has other plain bytes", number, key)
		}
		frames, data = append(frames, plain), data[end+8:]
	}
	return frames
}

func (r handReader) object(key string) []byte { return slices.Concat(r.frames(key)...) }

func (r handReader) keys(pattern string) []string { return must(fs.Glob(r.objects, pattern)) }

func (r handReader) pages(key string, chunks int) (pages [][]byte) {
	frames := r.frames(key)
	index := bytes.NewBuffer(slices.Concat(frames[chunks:]...))
	for _, data := range frames[:chunks] {
		must(binary.ReadUvarint(index))
		for range must(binary.ReadUvarint(index)) {
			size := 8192 - must(binary.ReadUvarint(index))
			if hash := xxh3.Hash128(data[:size]).Bytes(); !bytes.Equal(hash[:], index.Next(16)) {
				r.Fatalf("page %d of %s has another hash", len(pages), key)
			}
			pages, data = append(pages, data[:size]), data[size:]
		}
	}
	return pages
}

func (r handReader) writeFiles(system, backup, to string) {
	lines := json.NewDecoder(bytes.NewReader(r.object(path.Join(system, "data", backup, "manifest"))))
	var head struct {
		Packs []struct {
			Backup         string
			Number, Chunks int
		}
	}
	harness.Check(r, lines.Decode(&head))
	var packs [][][]byte
	for _, p := range head.Packs {
		packs = append(packs, r.pages(fmt.Sprintf("%s/data/%s/%06d", system, p.Backup, p.Number), p.Chunks))
	}
	for lines.More() {
		var entry struct {
			Path    string
			Dir     bool
			Extents [][3]int
		}
		harness.Check(r, lines.Decode(&entry))
		name := filepath.Join(to, must(url.PathUnescape(entry.Path)))
		if strings.HasPrefix(entry.Path, ".tidemark/") {
			continue
		} else if entry.Dir {
			harness.Check(r, errors.Join(os.MkdirAll(name, 0o700), harness.User.Own(name)))
			continue
		}
		var data []byte
		for _, e := range entry.Extents {
			data = append(data, slices.Concat(packs[e[0]][e[1]:][:e[2]]...)...)
		}
		harness.Check(r, harness.User.WriteFile(name, data))
	}
}

func (r handReader) writeWAL(system, to string) {
	var info struct {
		Size int64 `json:"segment_size"`
	}
	harness.Check(r, json.Unmarshal(r.object(system+"/system"), &info))
	segments := map[string][]byte{}
	name := func(timeline, high, low int64) string {
		return fmt.Sprintf("%08X%08X%08X", timeline, high, low/info.Size)
	}
	for _, key := range r.keys(system + "/wal/*/*/*") {
		var timeline, high, low int64
		must(fmt.Sscanf(key[len(system):], "/wal/%X/%X/%X-", &timeline, &high, &low))
		segment := name(timeline, high, low)
		if segments[segment] == nil {
			segments[segment] = make([]byte, info.Size)
		}
		copy(segments[segment][low%info.Size:], r.object(key))
	}
	for _, key := range r.keys(system + "/timelines/*") {
		history := r.object(key)
		harness.Check(r, harness.User.WriteFile(filepath.Join(to, path.Base(key)+".history"), history))
		var parent, high, low int64
		for line := range strings.Lines(string(history)) {
			_, _ = fmt.Sscanf(line, "%d %X/%X", &parent, &high, &low) // the last line that is no comment counts
		}
		copy(segments[name(must(strconv.ParseInt(path.Base(key), 16, 64)), high, low)], segments[name(parent, high, low)][:low%info.Size])
	}
	for name, data := range segments {
		harness.Check(r, harness.User.WriteFile(filepath.Join(to, name), data))
	}
}

// recoverByHand starts PostgreSQL's own recovery of a fixture's last backup.
func recoverByHand(l *harness.Lab, dir string) *harness.Server {
	r := openByHand(l, dir)
	system := path.Dir(r.keys("formations/default/nodes/main/*/system")[0])
	s, archive := l.Unstarted("main", 15), l.Mkdir("wal")
	harness.Check(l, errors.Join(harness.User.Mkdir(s.Dir), harness.User.Mkdir(filepath.Join(s.Dir, "pg_wal"))))
	r.writeFiles(system, path.Base(slices.Max(r.keys(system+"/backups/*"))), s.Dir)
	r.writeWAL(system, archive)
	s.Append("postgresql.conf", fmt.Sprintf("restore_command = 'cp %s/%%f %%p'", archive), "allow_in_place_tablespaces = on")
	s.Append("recovery.signal")
	s.Place()
	s.Start()
	return s
}
