package console

import (
	"net/http"
	"time"

	"github.com/tidemark-backup/tidemark/internal/human"
)

// parseTime reads a time as the commands do. One without a zone is in UTC, as all on the page are.
func parseTime(text string) (time.Time, error) { return human.ParseTime(text, time.Now().UTC()) }

// getTime lets the page show what a typed time means.
func (c *console) getTime(w http.ResponseWriter, r *http.Request) error {
	t, err := parseTime(r.URL.Query().Get("text"))
	if err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	return reply(w, http.StatusOK, struct {
		Time time.Time `json:"time"`
	}{t})
}
