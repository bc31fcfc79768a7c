// Command shoal runs a node by itself, behind a Redis endpoint, and looks after a
// cluster through such an endpoint. See docs/command.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

// command is one of the words that may follow "shoal".
type command struct {
	name, operands, summary string
	run                     func(context.Context, *console) error
}

func commands() []command {
	return []command{
		{"serve", "", "run a node with a Redis endpoint", runServe},
		{"status", "", "print the cluster's members and caches", runStatus},
		{"get", "CACHE KEY", "print a value as JSON, with its TTL, size and owner", runGet},
		{"backup", "FILE", "write the whole cluster to a file", runBackup},
		{"restore", "FILE", "check such a file, and load it into a running cluster", runRestore},
		{"import", "FILE", "load Redis's RDB file, or with --follow keep up with a running Redis", runImport},
		{"export", "FILE", "write the cluster as an RDB file, for Redis", runExport},
		{"version", "", "print this program's release", runVersion},
	}
}

const (
	exitFailed = 1
	exitUsage  = 2
	// exitMissing is for get, so that a script can tell a miss from a failure.
	exitMissing = 3
)

// exitError is an error with an exit code other than exitFailed.
type exitError struct {
	error
	code int
}

func usageError(format string, args ...any) error {
	return exitError{fmt.Errorf(format, args...), exitUsage}
}

func main() {
	// The first signal asks the command to finish, and a second ends the process.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, &console{
		args: os.Args[1:], environ: os.Environ(), stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr,
		columns: func() int { return terminalColumns(os.Stderr) },
	}))
}

func run(ctx context.Context, c *console) (code int) {
	all := commands()
	if len(c.args) > 1 && c.args[0] == "help" {
		c.args = []string{c.args[1], "--help"}
	}
	if len(c.args) == 0 {
		c.eprintf("%s", overview(all))
		return exitUsage
	}
	if slices.Contains([]string{"help", "--help", "-help", "-h"}, c.args[0]) {
		c.printf("%s", overview(all))
		return 0
	}
	if c.args[0] == "--version" || c.args[0] == "-version" {
		c.args = append([]string{"version"}, c.args[1:]...)
	}
	i := slices.IndexFunc(all, func(cmd command) bool { return cmd.name == c.args[0] })
	if i < 0 {
		word, _, _ := strings.Cut(c.args[0], "=") // the rest may be a password
		c.eprintf("shoal: %.80q is not a command; put one of these first\n\n%s", word, overview(all))
		return exitUsage
	}
	c.command, c.args, c.flags = all[i], c.args[1:], flag.NewFlagSet(all[i].name, flag.ContinueOnError)
	err := c.command.run(ctx, c)
	if err == nil {
		err = c.unprinted
	}
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return 0
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	for line := range strings.Lines(err.Error()) {
		c.eprintf("shoal %s: %s\n", c.command.name, strings.TrimPrefix(strings.TrimPrefix(strings.TrimSuffix(line, "\n"), "shoal: "), "settings: "))
	}
	if exit, ok := errors.AsType[exitError](err); ok {
		return exit.code
	}
	return exitFailed
}

func overview(all []command) string {
	var b strings.Builder
	b.WriteString("Usage: shoal COMMAND [flags]\n\n")
	for _, cmd := range all {
		fmt.Fprintf(&b, "  %-16s%s\n", strings.TrimSpace(cmd.name+" "+cmd.operands), cmd.summary)
	}
	b.WriteString("\nshoal COMMAND --help lists its flags. The exit code is 0 for success, 1 for a failure,\n2 for a mistake in the flags or settings, and 3 if get finds no such key.\n")
	return b.String()
}
