package s3store

import (
	"context"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"golang.org/x/term"
)

// This file runs a profile's credential_process.

// providerOf returns the SDK's source of credentials, with a credential_process run
// in such a way that it can be ended. The SDK kills only the shell around it.
func providerOf(cfg aws.Config) aws.CredentialsProvider {
	if aws.IsCredentialsProvider(cfg.Credentials, (*processcreds.Provider)(nil)) {
		for _, source := range cfg.ConfigSources {
			if profile, ok := source.(config.SharedConfig); ok && profile.CredentialProcess != "" {
				return processcreds.NewProviderCommand(helper(profile.CredentialProcess))
			}
		}
	}
	return cfg.Credentials
}

// helper is the command line of a credential_process.
type helper string

// NewCommand implements processcreds.NewCommandBuilder.
func (h helper) NewCommand(ctx context.Context) (*exec.Cmd, error) {
	cmd, err := processcreds.DefaultNewCommandBuilder{Args: []string{string(h)}}.NewCommand(ctx)
	if err != nil {
		return nil, err
	}
	cmd.WaitDelay = time.Second
	// In a process group of its own it could not ask for a code on the terminal.
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	}
	return cmd, nil
}

// withoutOutput returns an error's text. The SDK quotes all that a credential_process
// printed if it cannot read it, and that has the secret key.
func withoutOutput(err error) string {
	if strings.Contains(err.Error(), "process output:") {
		return "what the credential_process printed is not JSON alone, and is not shown here; have it print warnings on stderr"
	}
	return err.Error()
}
