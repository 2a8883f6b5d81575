package console

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/forks"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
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

// complete fills in an order.
func (q request) complete(order *forks.Order) (err error) {
	if err := q.aim(order); err != nil {
		return err
	}
	order.Options.Name = q.Name
	if q.Name == "" {
		order.Options.Name = string(order.Kind) + "-" + strings.ToLower(repo.TimeName(time.Now()))
	}
	if q.TTL != "" {
		if order.TTL, err = human.ParseDuration(q.TTL); err != nil || order.TTL < time.Second {
			return fmt.Errorf("ttl is %q; write a second or more, as in 90m or 2d", q.TTL)
		}
	}
	return repo.CheckName("fork", order.Options.Name)
}

func (q request) aim(order *forks.Order) error {
	o := &order.Options
	targets := 0
	for _, given := range []bool{q.To != nil, q.TargetTime != nil, q.BeforeXID != nil} {
		if given {
			targets++
		}
	}
	switch {
	case targets != 1:
		return errors.New("name the moment with exactly one of to, target_time and before_xid")
	case q.BeforeXID == nil && (q.Node != "" || q.Timeline != 0):
		return errors.New("node and timeline only say whose transaction before_xid is; leave them out")
	case q.To != nil:
		if *q.To != "now" && *q.To != "latest" {
			return errors.New("to is now or latest; for a past moment use target_time")
		}
		order.Kind = "fork"
		order.Target = *q.To
		o.Now = *q.To == "now"
	case q.TargetTime != nil:
		t, err := parseTime(*q.TargetTime)
		if err != nil {
			return fmt.Errorf("target_time: %w", err)
		}
		o.Target.Time = t
		order.Kind = "pitr"
		order.Target = plan.Stamp(o.Target.Time)
	default:
		xid, err := wal.ParseXID(q.BeforeXID.String())
		if err != nil {
			return fmt.Errorf("before_xid: %w; /api/drops lists them", err)
		}
		o.Before = &drops.Query{XID: xid, Node: q.Node, Timeline: q.Timeline}
		order.Kind = "pitr"
		order.Target = fmt.Sprint("before transaction ", xid)
		if q.Node != "" {
			return repo.CheckName("node", string(q.Node))
		}
	}
	return nil
}
