package pg

import (
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// This file finds the reason for a failure in a server's log.

var (
	// errorPattern matches an error, with its DETAIL and HINT lines.
	errorPattern = regexp.MustCompile(`(?m)\b(?:FATAL|PANIC|ERROR):  .*(?:\n.*\b(?:DETAIL|HINT):  .*)*`)
	// causePattern matches a LOG line that gives the cause of such an error.
	causePattern = regexp.MustCompile(`(?m)\bLOG:  (?:(?:could not|invalid value|unrecognized|syntax error|parameter "|.* is outside the valid range|.* contains no entries|.* was terminated by).*|.*\n.*\bCONTEXT:  line \d+ of configuration file.*)`)
	// logPrefix matches the start of a continuation line, which is cut out to join the lines.
	logPrefix = regexp.MustCompile(`\n.*\b(DETAIL|HINT|CONTEXT):  `)
)

// LastWords returns what the server's log gives as the reason for a failure.
func (c Cluster) LastWords() string { return c.lastWordsFrom(0) }

// logSize returns the size of an open log, or zero if that cannot be told.
func logSize(log *os.File) int64 {
	size, _ := log.Seek(0, io.SeekEnd)
	return size
}

// lastWordsFrom is LastWords for the part of the log from an offset on, of which it reads at most the last 8
// KiB.
func (c Cluster) lastWordsFrom(offset int64) string {
	const most = 8 << 10
	f, err := os.Open(filepath.Join(c.Dir, LogFile))
	if err != nil {
		return "it left no log"
	}
	defer f.Close()
	tail, _ := io.ReadAll(io.NewSectionReader(f, max(offset, logSize(f)-most), most))
	return LastWords(string(tail))
}

// LastWords returns what a server's log gives as the reason for a failure.
func LastWords(log string) string {
	var words []string
	for _, pattern := range []*regexp.Regexp{causePattern, errorPattern} {
		if found := pattern.FindAllString(log, -1); len(found) > 0 {
			words = append(words, logPrefix.ReplaceAllString(found[len(found)-1], "; "))
		}
	}
	if len(words) == 0 {
		lines := strings.Split(strings.TrimSpace(log), "\n")
		words = lines[max(0, len(lines)-3):]
	}
	return strings.Join(words, "; ")
}
