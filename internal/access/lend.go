package access

import (
	"encoding/json"
	"log/slog"
	"os"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file gives an access, secrets included, to another host or to a standby.

// lent is all that another process needs to read the repository.
type lent struct {
	Access  record            `json:"Access"`
	Secrets Secrets           `json:"Secrets"`
	Env     map[string]string `json:"Env"`
}

// standbyFile is the access.json that a standby's wal-fetch reads.
type standbyFile struct {
	lent
	Formation repo.FormationName `json:"Formation"`
	Node      repo.NodeName      `json:"Node"`
}

// lent gathers the record, the secrets, and the environment variables that the stores use.
func (a *Access) lent() lent {
	_, _ = a.Keys() // Opening the repository on this host reports any failure.
	l := lent{Access: a.record(), Secrets: a.keyring.secrets, Env: map[string]string{}}
	for _, location := range a.locations {
		for _, name := range slices.Concat(location.Scheme.Credentials, location.Scheme.Variables) {
			if value := os.Getenv(name); value != "" {
				l.Env[name] = value
			}
		}
	}
	return l
}

// Lend returns what Borrow needs on another host.
func (a *Access) Lend() []byte {
	data, _ := json.Marshal(a.lent()) // It is all strings and numbers.
	return data
}

// LendToStandby returns what Borrow needs for a standby of a node.
func (a *Access) LendToStandby(formation repo.FormationName, node repo.NodeName) []byte {
	data, _ := json.MarshalIndent(standbyFile{a.lent(), formation, node}, "", "  ") // It is all strings and numbers.
	return data
}

// Borrow reads what Lend or LendToStandby wrote, and sets the variables that were lent in
// this process's environment. The node is empty unless it was lent to a standby.
func Borrow(data []byte, log *slog.Logger) (*Access, repo.NodeName, error) {
	var file standbyFile
	if err := json.Unmarshal(data, &file); err != nil {
		return nil, "", err
	}
	if file.Formation != "" {
		file.Access.Formation = file.Formation
	}
	a, err := file.Access.access(Config{Log: log})
	if err != nil {
		return nil, "", err
	}
	a.keyring.secrets = file.Secrets
	for _, location := range a.locations {
		borrowVariables(location.Scheme, file.Env)
	}
	return a, file.Node, nil
}

// borrowVariables sets those of a store's variables that this host has no value for.
func borrowVariables(scheme store.Scheme, values map[string]string) {
	names := scheme.Variables
	if scheme.HasCredentials != nil && !scheme.HasCredentials() {
		names = slices.Concat(names, scheme.Credentials)
	}
	for _, name := range names {
		if os.Getenv(name) != "" || values[name] == "" {
			continue
		}
		if slices.Contains(scheme.FileVariables, name) {
			if _, err := os.Stat(values[name]); err != nil {
				continue
			}
		}
		_ = os.Setenv(name, values[name]) // The name is one of ours, so it is valid.
	}
}
