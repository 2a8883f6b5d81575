package main

import "github.com/urfave/cli/v2"

func manualCommands(_ *env) []*cli.Command { return nil }
