package failover

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// fence runs --fence-command, which must make sure that the old primary has stopped.
func (c *claim) fence(ctx context.Context) (string, error) {
	if c.Fence == "" {
		return "going on without a fence, as told", nil
	}
	if err := c.hook(ctx, c.Fence); err != nil {
		return "", fmt.Errorf("--fence-command failed, so the old primary may still be running: %w", err)
	}
	return "the old primary is fenced", nil
}

// announce runs --on-promote.
func (c *claim) announce(ctx context.Context) (string, error) {
	if c.OnPromote == "" {
		return "", nil
	}
	if err := c.hook(ctx, c.OnPromote); err != nil {
		return "", fmt.Errorf("--on-promote failed: %w", err)
	}
	return "--on-promote has run", nil
}

// hook runs a user's command. It may leave something running, such as an agent.
func (c *claim) hook(ctx context.Context, command string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.HookTimeout, fmt.Errorf("it did not end within %s", c.HookTimeout))
	defer cancel()
	// A file, unlike a pipe, does not break when this process ends first.
	output, err := os.CreateTemp("", "tidemark-hook-")
	if err != nil {
		return err
	}
	defer output.Close()
	_ = os.Remove(output.Name())

	state := c.state()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", command)
	cmd.Env = append(os.Environ(), "FAILOVER_FORMATION="+string(c.Node.Formation.Name), "FAILOVER_NODE="+string(c.Node.Name),
		"FAILOVER_OLD_HOST="+state.OldHost, fmt.Sprint("FAILOVER_OLD_PORT=", state.OldPort), "FAILOVER_NEW_HOST="+state.Host, fmt.Sprint("FAILOVER_NEW_PORT=", state.Port))
	cmd.Stdout = output
	cmd.Stderr = output
	cmd.WaitDelay = time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	if err = cmd.Run(); err == nil {
		return nil
	}
	said := make([]byte, 500)
	info, _ := output.Stat()
	n, _ := output.ReadAt(said, max(0, info.Size()-int64(len(said))))
	return fmt.Errorf("%w%s", cmp.Or(context.Cause(ctx), err), strings.TrimSuffix(": "+string(bytes.Join(bytes.Fields(said[:n]), []byte(" "))), ": "))
}
