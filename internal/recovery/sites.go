package recovery

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// Site is where one node of a recovery is.
type Site struct {
	Node repo.NodeName `json:"node"`
	// Host is nil for a site on this host.
	Host *Host `json:"host,omitempty"`
	restore.Footprint
}

// Places writes the sites for people to read.
func Places(sites []Site) []string {
	places := make([]string, len(sites))
	for i, s := range sites {
		places[i] = s.Dir
		if s.Host != nil {
			places[i] = s.Host.Name + ":" + s.Dir
		}
	}
	return places
}

func (nodes nodeSet) sites() []Site {
	sites := make([]Site, len(nodes))
	for i, node := range nodes {
		sites[i] = Site{Node: node.spec.Node, Footprint: node.restorer.Footprint()}
		if node.remote != nil {
			sites[i].Host = &node.remote.host
		}
	}
	return sites
}

// Remove stops a recovery's servers and deletes what it made, on every host that
// can be reached. It needs no repository, and may be called again.
func Remove(ctx context.Context, id string, sites []Site, c Connector) (notes []string, err error) {
	// The nodes on this host share the directories above theirs. Those are passed on from node to
	// node, since they are empty only once the last is gone.
	var made []string
	for _, site := range sites {
		if site.Host == nil {
			made = append(made, site.Made...)
			site.Made = made
		}
		note, failure := site.remove(ctx, id, c)
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("node %s: %w", site.Node, failure))
		} else if note != "" {
			notes = append(notes, fmt.Sprintf("node %s: %s", site.Node, note))
		}
	}
	return notes, err
}

func (s Site) remove(ctx context.Context, id string, c Connector) (string, error) {
	if s.Host == nil {
		return restore.Remove(ctx, id, s.Footprint)
	}
	m, err := c.ask(ctx, *s.Host, order{Step: stepRemove, ID: id, Footprint: s.Footprint})
	return m.Note, err
}
