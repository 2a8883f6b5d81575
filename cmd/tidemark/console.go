package main

import "github.com/urfave/cli/v2"

func consoleCommand(_ *env) *cli.Command { return &cli.Command{Name: "console"} }
