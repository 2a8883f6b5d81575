package console

import (
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

//go:embed page
var assets embed.FS

// handler serves the page to anyone on this host, and the API to those who have the token.
func (c *console) handler() http.Handler {
	api := http.NewServeMux()
	api.Handle("/api/console", methods{http.MethodGet: c.getConsole})
	api.Handle("/api/status", methods{http.MethodGet: c.getStatus})
	api.Handle("/api/drops", methods{http.MethodGet: c.getDrops})
	api.Handle("/api/time", methods{http.MethodGet: c.getTime})
	api.Handle("/api/forks", methods{http.MethodGet: c.listForks, http.MethodPost: c.createFork})
	api.Handle("/api/forks/{name}", methods{http.MethodGet: c.getFork, http.MethodDelete: c.deleteFork})
	api.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		fail(w, refuse(http.StatusNotFound, "the API has no %q; it has console, status, drops and forks", r.URL.Path))
	})

	// Sub fails only for an invalid name.
	page, _ := fs.Sub(assets, "page")
	files := http.FileServerFS(page)
	all := http.NewServeMux()
	all.Handle("/api/", requireToken(c.Token, api))
	all.Handle("/", methods{http.MethodGet: func(w http.ResponseWriter, r *http.Request) error {
		files.ServeHTTP(w, r)
		return nil
	}})
	return guard(all)
}

// methods routes by method, so that a wrong one gets its error in JSON too.
type methods map[string]func(http.ResponseWriter, *http.Request) error

func (m methods) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	answer, ok := m[r.Method]
	if r.Method == http.MethodHead {
		answer, ok = m[http.MethodGet]
	}
	if !ok {
		allowed := strings.Join(slices.Sorted(maps.Keys(m)), ", ")
		w.Header().Set("Allow", allowed)
		fail(w, refuse(http.StatusMethodNotAllowed, "%s is not taken here; use %s", r.Method, allowed))
	} else if err := answer(w, r); err != nil {
		fail(w, err)
	}
}

// refusal is an error with its status code.
type refusal struct {
	code    int
	Message string `json:"error"`
	// Windows are the recoverable periods. They are set when a time was asked for that is in none.
	Windows catalog.Periods `json:"windows,omitzero"`
}

func (r *refusal) Error() string { return r.Message }

func refuse(code int, format string, args ...any) *refusal {
	return &refusal{code: code, Message: strings.ReplaceAll(fmt.Sprintf(format, args...), "\n", "; ")}
}

// unreadable is the refusal for a failure to read the repository.
func unreadable(err error) error {
	return refuse(http.StatusBadGateway, "cannot read the repository: %v", err)
}

// fail answers with an error as JSON, under the status code that fits it.
func fail(w http.ResponseWriter, err error) {
	var r *refusal
	switch {
	case errors.As(err, &r):
	case errors.Is(err, lifecycle.ErrNoFork):
		r = refuse(http.StatusNotFound, "%v", err)
	case errors.Is(err, lifecycle.ErrRefused):
		r = refuse(http.StatusConflict, "%v", err)
	default:
		r = refuse(http.StatusInternalServerError, "%v", err)
	}
	// A refusal can always be encoded.
	_ = reply(w, r.code, r)
}

func reply[T any](w http.ResponseWriter, code int, document T) error {
	data, err := json.MarshalIndent(document, "", "  ")
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	// A write fails if the client has gone, and then there is no one to tell.
	_, _ = w.Write(append(data, '\n'))
	return nil
}

func (c *console) getConsole(w http.ResponseWriter, _ *http.Request) error {
	about := struct {
		Version    string             `json:"version"`
		Repository string             `json:"repository"`
		Formation  repo.FormationName `json:"formation"`
		Dir        *string            `json:"dir"`
	}{Version: c.Version, Repository: c.formation.Repo.String(), Formation: c.formation.Name}
	if c.Dir != "" {
		about.Dir = &c.Dir
	}
	return reply(w, http.StatusOK, about)
}

func (c *console) getStatus(w http.ResponseWriter, r *http.Request) error {
	s, err := c.status.get(r.Context(), c.Repository.Status)
	if err != nil {
		return unreadable(err)
	}
	return reply(w, http.StatusOK, s)
}
