package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file reads the options that can differ by node.

// perNode are the options that a recovery takes from every node's section of the file.
var perNode = []string{"host", "set", "tablespace"}

// assignment is one value of such an option, written [NODE:]KEY=VALUE.
type assignment struct {
	// node is empty if the value is for all nodes.
	node       repo.NodeName
	key, value string
}

// assignments returns an option's values. Those of the file's sections come first, so that
// a flag has the last word. Each of them is read as if the node's name and a separator came before it.
func (e *env) assignments(v *values, option, separator string) []assignment {
	var entries []string
	for name, section := range e.file.Nodes {
		for _, text := range section[option].Texts {
			entries = append(entries, string(name)+separator+text)
		}
	}
	var all []assignment
	for _, entry := range append(entries, v.StringSlice(option)...) {
		key, value, ok := strings.Cut(entry, "=")
		if !ok {
			v.fail(option, fmt.Errorf("it needs an = sign; see `tidemark %s --help`", v.Command.Name))
			continue
		}
		a := assignment{key: strings.TrimSpace(key), value: strings.TrimSpace(value)}
		// A colon in a tablespace's path does not end the name of a node.
		if node, rest, qualified := strings.Cut(key, ":"); qualified && !strings.HasPrefix(key, "/") {
			a.node = repo.NodeName(strings.TrimSpace(node))
			a.key = strings.TrimSpace(rest)
		}
		all = append(all, a)
	}
	return all
}

// hosts reads --host, whose keys are the names of nodes.
func (e *env) hosts(v *values) map[repo.NodeName]recovery.Host {
	hosts := map[repo.NodeName]recovery.Host{}
	for _, a := range e.assignments(v, "host", "=") {
		host, err := recovery.ParseHost(a.value)
		v.fail("host", cmp.Or(repo.CheckName("node", a.key), err))
		hosts[repo.NodeName(a.key)] = host
	}
	return hosts
}

// settings reads --set, by node and by the setting's name in lower case.
func (e *env) settings(v *values) map[repo.NodeName]map[string]string {
	all := e.assignments(v, "set", ":")
	for i, a := range all {
		all[i].key = strings.ToLower(a.key)
		// A value may be quoted as in postgresql.conf.
		if last := len(a.value) - 1; last > 0 && a.value[0] == '\'' && a.value[last] == '\'' {
			all[i].value = a.value[1:last]
		}
	}
	return byNode(all)
}

func (e *env) tablespaces(v *values) map[repo.NodeName]map[string]string {
	return byNode(e.assignments(v, "tablespace", ":"))
}

// byNode sorts assignments by node and key. Of two for the same key, the later wins.
func byNode(all []assignment) map[repo.NodeName]map[string]string {
	values := map[repo.NodeName]map[string]string{}
	for _, a := range all {
		if values[a.node] == nil {
			values[a.node] = map[string]string{}
		}
		values[a.node][a.key] = a.value
	}
	return values
}
