package console

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const maxBody = 4 << 10

// request asks for a fork. Its targets are pointers so that an empty one is a
// mistake, and never means "latest".
type request struct {
	Name       string        `json:"name"`
	To         *string       `json:"to"`
	TargetTime *string       `json:"target_time"`
	BeforeXID  *json.Number  `json:"before_xid"`
	Node       repo.NodeName `json:"node"`
	Timeline   wal.Timeline  `json:"timeline"`
	TTL        string        `json:"ttl"`
	Instant    bool          `json:"instant"`
	NoFill     bool          `json:"no_fill"`
}

func readRequest(w http.ResponseWriter, r *http.Request) (request, error) {
	var q request
	body := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody))
	body.DisallowUnknownFields()
	err := body.Decode(&q)
	if err == nil {
		if _, end := body.Token(); !errors.Is(end, io.EOF) {
			err = errors.Join(errors.New("something follows the object"), end)
		}
	}
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return q, refuse(http.StatusRequestEntityTooLarge, "the body is over %d bytes; send only the name, the target and ttl", maxBody)
	} else if err != nil {
		return q, refuse(http.StatusBadRequest, `cannot read the body (%v); send one object such as {"name": "copy", "to": "now"}`, err)
	}
	return q, nil
}

// order returns the console's order with what the request adds to it.
func (q request) order(order lifecycle.Order) (lifecycle.Order, error) {
	var err error
	if order.Options.Target, err = q.target(); err != nil {
		return order, err
	}
	order.Options.Timeline = q.Timeline
	order.Kind = lifecycle.Kind(order.Options.Command())
	order.Options.Instant = q.Instant
	order.Options.NoFill = q.NoFill
	if q.NoFill && !q.Instant {
		return order, errors.New("no_fill is for an instant fork; set instant too")
	}
	order.Options.Name = q.Name
	if q.Name == "" {
		order.Options.Name = order.Options.DefaultName()
	}
	if q.TTL != "" {
		order.TTL, err = human.ParseDuration(q.TTL)
		if err != nil || order.TTL < time.Second {
			return order, fmt.Errorf("ttl is %q; write a second or more, as in 90m or 2d", q.TTL)
		}
	}
	return order, repo.CheckName("fork", order.Options.Name)
}

// target reads the one target that a request must have.
func (q request) target() (target.Target, error) {
	targets := 0
	for _, given := range []bool{q.To != nil, q.TargetTime != nil, q.BeforeXID != nil} {
		if given {
			targets++
		}
	}
	switch {
	case targets != 1:
		return nil, errors.New("name the moment with exactly one of to, target_time and before_xid")
	case q.BeforeXID == nil && (q.Node != "" || q.Timeline != 0):
		return nil, errors.New("node and timeline only say whose transaction before_xid is; leave them out")
	case q.To != nil && *q.To == "now":
		return target.Now{}, nil
	case q.To != nil && *q.To == "latest":
		return target.Latest{}, nil
	case q.To != nil:
		return nil, errors.New("to is now or latest; for a past moment use target_time")
	case q.TargetTime != nil:
		t, err := parseTime(*q.TargetTime)
		if err != nil {
			return nil, fmt.Errorf("target_time: %w", err)
		}
		return target.AtTime{Time: t}, nil
	}
	xid, err := wal.ParseXID(q.BeforeXID.String())
	if err != nil {
		return nil, fmt.Errorf("before_xid: %w; /api/drops lists them", err)
	}
	if q.Node != "" {
		err = repo.CheckName("node", string(q.Node))
	}
	return target.BeforeXID{XID: xid, Node: q.Node}, err
}
