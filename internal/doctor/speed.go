package doctor

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/contract"
)

// This file measures a store's latency and throughput.

const (
	// Latency is measured with smallCount objects of smallBytes, one after the other.
	smallCount = 21
	smallBytes = 1 << 10

	// Throughput is measured with up to largeCount objects of about a pack's size, largeAtOnce at a time.
	largeCount  = 32
	largeBytes  = 4 << 20
	largeAtOnce = 8
	// uploadTime is how long new uploads are begun, so that a slow link ends the test soon.
	uploadTime = 10 * time.Second
)

// Speed is what was measured of one store.
type Speed struct {
	Store string `json:"store"`

	Write Latency `json:"write"`
	Read  Latency `json:"read"`
	List  Latency `json:"list"`

	// Bytes is how much was uploaded and downloaded for the two rates.
	Bytes    int64   `json:"bytes"`
	Upload   float64 `json:"upload_bytes_per_second"`
	Download float64 `json:"download_bytes_per_second"`
}

// Latency is how long small requests of one kind took.
type Latency struct {
	Median  float64 `json:"median_seconds"`
	Longest float64 `json:"longest_seconds"`
}

func (l Latency) String() string {
	return fmt.Sprintf("%.1f ms (at most %.1f)", 1000*l.Median, 1000*l.Longest)
}

func (s Speed) latency() string {
	return fmt.Sprintf("a small write takes %s, a read %s and a listing %s; these are medians of %d", s.Write, s.Read, s.List, smallCount)
}

func (s Speed) throughput() string {
	return fmt.Sprintf("%s/s up and %s/s down, over %s in %d streams", progress.Bytes(int64(s.Upload)), progress.Bytes(int64(s.Download)), progress.Bytes(s.Bytes), largeAtOnce)
}

// measure times requests to an empty store.
func measure(ctx context.Context, s store.Store) (speed Speed, err error) {
	small := contract.Noise(smallBytes)
	speed.Write, err = timeEach(func(key string) error {
		_, err := s.Put(ctx, key, small, store.Condition{Absent: true})
		return err
	})
	if err != nil {
		return speed, err
	}
	speed.Read, err = timeEach(func(key string) error {
		_, _, err := s.Get(ctx, key, smallBytes)
		return err
	})
	if err != nil {
		return speed, err
	}
	speed.List, err = timeEach(func(string) error {
		_, err := s.List(ctx, "")
		return err
	})
	if err != nil {
		return speed, err
	}
	return speed, speed.transfer(ctx, s)
}

// timeEach makes a request for each of the small objects.
func timeEach(request func(key string) error) (Latency, error) {
	var seconds []float64
	for i := range smallCount {
		began := time.Now()
		if err := request(fmt.Sprint("small", i)); err != nil {
			return Latency{}, err
		}
		seconds = append(seconds, time.Since(began).Seconds())
	}
	slices.Sort(seconds)
	return Latency{seconds[smallCount/2], seconds[smallCount-1]}, nil
}

// transfer uploads large objects, and then downloads and compares them.
func (s *Speed) transfer(ctx context.Context, to store.Store) error {
	data := contract.Noise(largeBytes)
	began := time.Now()
	count, err := inStreams(ctx, func(i int64) bool { return i < largeCount && (i < largeAtOnce || time.Since(began) < uploadTime) },
		func(ctx context.Context, key string, _ []byte) error {
			// A write without a condition gets no colder storage class, which would bill for weeks.
			_, err := to.Put(ctx, key, data, store.Condition{})
			return err
		})
	if err != nil {
		return err
	}
	s.Bytes = count * largeBytes
	s.Upload = float64(s.Bytes) / time.Since(began).Seconds()

	began = time.Now()
	_, err = inStreams(ctx, func(i int64) bool { return i < count }, func(ctx context.Context, key string, buf []byte) error {
		_, err := to.ReadAt(ctx, key, buf, 0)
		if err == nil && !bytes.Equal(buf, data) {
			return fmt.Errorf("%s came back with other bytes; do not keep a repository in this store", key)
		}
		return err
	})
	s.Download = float64(s.Bytes) / time.Since(began).Seconds()
	return err
}

// inStreams makes a request for the large objects in order, for as long as there are more, and returns how many
// that was. Each stream has a buffer.
func inStreams(ctx context.Context, more func(i int64) bool, request func(ctx context.Context, key string, buf []byte) error) (int64, error) {
	buffers := make(chan []byte, largeAtOnce)
	for range largeAtOnce {
		buffers <- make([]byte, largeBytes)
	}
	g, ctx := errgroup.WithContext(ctx)
	var count int64
	for buf := range buffers {
		if !more(count) {
			break
		}
		key := fmt.Sprint("large", count)
		count++
		g.Go(func() error {
			defer func() { buffers <- buf }()
			return request(ctx, key, buf)
		})
	}
	return count, g.Wait()
}
