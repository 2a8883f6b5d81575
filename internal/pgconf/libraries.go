package pgconf

import (
	"cmp"
	"path"
	"strings"
)

// These settings list libraries to load.
const (
	SharedLibraries  = "shared_preload_libraries"
	SessionLibraries = "session_preload_libraries"
	LocalLibraries   = "local_preload_libraries"
)

// Preloads are all the settings that list libraries to load.
var Preloads = []string{SharedLibraries, SessionLibraries, LocalLibraries}

// SplitList returns the elements of a list of paths, which may be in double quotes.
func SplitList(value string) []string {
	var elements []string
	start := 0
	quoted := false
	for i := 0; i <= len(value); i++ {
		if i < len(value) && value[i] == '"' {
			quoted = !quoted
		}
		if i < len(value) && (value[i] != ',' || quoted) {
			continue
		}
		element := strings.TrimSpace(value[start:i])
		start = i + 1
		if len(element) > 1 && element[0] == '"' && element[len(element)-1] == '"' {
			element = strings.ReplaceAll(element[1:len(element)-1], `""`, `"`)
		}
		if element != "" {
			elements = append(elements, element)
		}
	}
	return elements
}

// JoinList is the reverse of SplitList.
func JoinList(elements []string) string {
	written := make([]string, len(elements))
	for i, element := range elements {
		written[i] = element
		if strings.ContainsAny(element, `,"`) || strings.TrimSpace(element) != element {
			written[i] = `"` + strings.ReplaceAll(element, `"`, `""`) + `"`
		}
	}
	return strings.Join(written, ",")
}

// LibraryPath is where a server looks for libraries.
type LibraryPath struct {
	LibDir string // what $libdir stands for
	Search string // dynamic_library_path, or empty for its default
}

// Candidates returns the files that a server tries for a library that a setting lists.
// The setting is empty for the library of a function.
func (p LibraryPath) Candidates(setting, name string) []string {
	var places []string
	bare, inLibDir := strings.CutPrefix(name, "$libdir/")
	switch {
	case strings.Contains(name, "/"):
		places = []string{name}
	case setting == LocalLibraries:
		places = []string{"$libdir/plugins/" + name}
	}
	// From version 18 on, a function's library is searched for even with that prefix.
	if len(places) == 0 || inLibDir && setting == "" {
		for dir := range strings.SplitSeq(cmp.Or(p.Search, "$libdir"), ":") {
			places = append(places, path.Join(dir, bare))
		}
	}
	var files []string
	for _, place := range places {
		if rest, ok := strings.CutPrefix(place, "$libdir"); ok {
			place = p.LibDir + rest
		}
		files = append(files, place+".so", place+".dylib", place)
	}
	return files
}

// LibraryName is a library's name without its directory and suffix.
func LibraryName(file string) string {
	return strings.TrimSuffix(strings.TrimSuffix(path.Base(file), ".so"), ".dylib")
}
