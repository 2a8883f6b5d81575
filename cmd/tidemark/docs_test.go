package main

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// filesEnding returns the text of the checkout's files that have a suffix, by their paths.
func filesEnding(t *testing.T, suffix string) map[string]string {
	t.Helper()
	top := os.DirFS("../..")
	texts := map[string]string{}
	err := fs.WalkDir(top, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, suffix) {
			return err
		}
		data, err := fs.ReadFile(top, name)
		texts[name] = string(data)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return texts
}

func TestTroubleshootingQuotesRealMessagesInOrder(t *testing.T) {
	var program strings.Builder
	for name, text := range filesEnding(t, ".go") {
		if !strings.HasSuffix(name, "_test.go") && !strings.HasPrefix(name, "integration/") {
			program.WriteString(text)
		}
	}
	var messages []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([^`]+)` \\|").FindAllStringSubmatch(filesEnding(t, ".md")["docs/troubleshooting.md"], -1) {
		messages = append(messages, row[1])
		if !strings.Contains(program.String(), row[1]) {
			t.Errorf("no message has %q", row[1])
		}
	}
	if len(messages) == 0 || !slices.IsSorted(messages) {
		t.Errorf("the messages are not in alphabetical order: %q", messages)
	}
}

// anchors returns the names by which a page's headings are linked to.
func anchors(page string) (names []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(page, -1) {
		plain := regexp.MustCompile(`[^a-z0-9_ -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(plain, " ", "-"))
	}
	return names
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	pages := filesEnding(t, ".md")
	for name, page := range pages {
		for _, link := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(page, -1) {
			target := name
			if link[1] != "" {
				target = path.Join(path.Dir(name), link[1])
			}
			if _, err := os.Stat("../../" + target); err != nil || link[2] != "" && !slices.Contains(anchors(pages[target]), link[2]) {
				t.Errorf("%s links to %s#%s", name, link[1], link[2])
			}
		}
	}
}
