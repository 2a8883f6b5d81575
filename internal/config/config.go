// Package config reads the YAML file that can stand in for any option.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// maxSize is the size of the largest file that Load reads.
const maxSize = 1 << 20

// Value is what a file gives one option, as it would be typed after the flag.
type Value struct {
	Texts []string // several for an option that can be repeated
	Line  int
}

// Options are values by the option's name.
type Options map[string]Value

// File is a formation's options, and those that differ for single nodes.
type File struct {
	Options Options
	Nodes   map[repo.NodeName]Options
}

// Load reads a file whose keys are the known option names.
func Load(path string, known []string) (*File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("--config: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err == nil && len(data) > maxSize {
		err = errors.New("it is larger than 1 MiB, which no configuration is")
	}
	var file *File
	if err == nil {
		file, err = Parse(data, known)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// Parse reads a file's bytes.
func Parse(data []byte, known []string) (*File, error) {
	text, err := decode(data)
	if err != nil {
		return nil, err
	}
	file := &File{Options: Options{}, Nodes: map[repo.NodeName]Options{}}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	seen := false
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF):
			return file, nil
		case err != nil && strings.Contains(err.Error(), "unknown anchor"):
			// The library's message is not passed on, because it quotes the value.
			return nil, errors.New("a value starts with * and names no anchor; put it in quotes")
		case err != nil && bytes.Contains(text, []byte("\n\t")):
			return nil, fmt.Errorf("%s; YAML is indented with spaces, not tabs", strings.TrimPrefix(err.Error(), "yaml: "))
		case err != nil:
			return nil, errors.New(strings.TrimPrefix(err.Error(), "yaml: "))
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case seen:
			return nil, fmt.Errorf("line %d: a second document starts; a file describes one formation", document.Line)
		default:
			seen = true
			if err := file.read(document.Content[0], file.Options, known, true); err != nil {
				return nil, err
			}
		}
	}
}

// decode returns UTF-8 with plain spaces and line ends, from whatever an editor
// or a web page made of them.
func decode(data []byte) ([]byte, error) {
	fallback := transform.Transformer(transform.Nop)
	if len(data) >= 2 && data[0] != 0 && data[1] == 0 {
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	} else if len(data) >= 2 && data[0] == 0 {
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(fallback), data)
	if err != nil {
		return nil, err
	}
	plain := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\ufeff", "", "\x1a", "").Replace(string(text))
	number := 0
	for line := range strings.Lines(plain) {
		number++
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return nil, fmt.Errorf("line %d is not UTF-8; save the file as UTF-8", number)
		}
	}
	return []byte(plain), nil
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

// resolve returns the node that an alias stands for, and any other node as it is.
func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// eachPair calls visit for each key and value of a mapping. Values are never quoted in errors, because they
// may be secret.
func eachPair(n *yaml.Node, visit func(key, value *yaml.Node) error) error {
	n = resolve(n)
	if isNull(n) {
		return nil
	} else if n.Kind != yaml.MappingNode {
		return fmt.Errorf("line %d: expected lines of the form `name: value`", n.Line)
	}
	for i := 0; i+1 < len(n.Content); i += 2 {
		if err := visit(n.Content[i], resolve(n.Content[i+1])); err != nil {
			return err
		}
	}
	return nil
}

// read adds a mapping's options to into. Only the top mapping may have the key "nodes".
func (f *File) read(mapping *yaml.Node, into Options, known []string, top bool) error {
	return eachPair(mapping, func(key, value *yaml.Node) error {
		name := strings.ReplaceAll(strings.ToLower(key.Value), "_", "-")
		_, repeated := into[name]
		switch {
		case name == "nodes" && top:
			return f.readNodes(value, known)
		case strings.ContainsAny(name, ":="):
			// A value has run into its name.
			return fmt.Errorf("line %d: expected `name: value`, with a space after the colon", key.Line)
		case !slices.Contains(known, name):
			return fmt.Errorf("line %d: there is no option %q; did you mean %q?", key.Line, key.Value, human.Nearest(name, append(slices.Clip(known), "nodes")))
		case repeated:
			return fmt.Errorf("line %d: %s is already set on line %d", key.Line, name, into[name].Line)
		case isNull(value):
			return fmt.Errorf("line %d: %s has no value", key.Line, name)
		}
		texts, err := flattenValue(value)
		into[name] = Value{texts, key.Line}
		return err
	})
}

// readNodes reads the mapping under "nodes", which has options for each node.
func (f *File) readNodes(mapping *yaml.Node, known []string) error {
	return eachPair(mapping, func(key, value *yaml.Node) error {
		name := repo.NodeName(key.Value)
		if err := repo.CheckName("node", key.Value); err != nil {
			return fmt.Errorf("line %d: %w", key.Line, err)
		}
		if f.Nodes[name] != nil {
			return fmt.Errorf("line %d: node %s is described twice", key.Line, name)
		}
		f.Nodes[name] = Options{}
		return f.read(value, f.Nodes[name], known, false)
	})
}

// flattenValue returns a value as it would be typed after the flag. A list is the option repeated, and a
// mapping is the option repeated with key=value.
func flattenValue(n *yaml.Node) ([]string, error) {
	var out []string
	add := func(prefix string, item *yaml.Node) error {
		item = resolve(item)
		if item.Kind != yaml.ScalarNode {
			return fmt.Errorf("line %d: expected a plain value", item.Line)
		}
		out = append(out, prefix+strings.TrimSpace(item.Value))
		return nil
	}
	var err error
	switch n.Kind {
	case yaml.SequenceNode:
		for _, item := range n.Content {
			err = errors.Join(err, add("", item))
		}
	case yaml.MappingNode:
		err = eachPair(n, func(key, value *yaml.Node) error { return add(key.Value+"=", value) })
	default:
		err = add("", n)
	}
	return out, err
}
