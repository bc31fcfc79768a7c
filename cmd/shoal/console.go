package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/shoalcache/shoal/internal/setting"
)

// console is what a command has of its process.
type console struct {
	command        command
	args, environ  []string
	flags          *flag.FlagSet
	stdin          io.Reader
	stdout, stderr io.Writer
	columns        func() int // of the terminal on stderr, or zero if it is none
	unprinted      error      // why a write to stdout failed
}

// printf writes to stdout. If it cannot, the command fails when it ends.
func (c *console) printf(format string, args ...any) {
	if _, err := fmt.Fprintf(c.stdout, format, args...); err != nil {
		c.unprinted = err
	}
}

// eprintf writes to stderr, whose failure has nowhere to be reported.
func (c *console) eprintf(format string, args ...any) {
	_, _ = fmt.Fprintf(c.stderr, format, args...)
}

func (c *console) getenv(name string) string {
	for _, entry := range slices.Backward(c.environ) {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// parse reads the flags that the command has defined, before or after its operands, and
// returns those. There must be from least to most of them. about is for --help.
func (c *console) parse(about string, least, most int) (operands []string, _ error) {
	c.flags.SetOutput(io.Discard)
	for args := c.args; len(args) > 0; {
		if err := c.flags.Parse(args); errors.Is(err, flag.ErrHelp) {
			c.help(about)
			return nil, err
		} else if err != nil {
			return nil, c.badFlag(err)
		}
		rest := c.flags.Args()
		taken := len(args) - len(rest)
		if len(rest) == 0 || taken > 0 && args[taken-1] == "--" {
			operands = append(operands, rest...)
			break
		}
		if taken > 0 && c.isSwitch(args[taken-1]) && slices.Contains([]string{"true", "false", "yes", "no"}, rest[0]) && len(operands) >= most {
			return nil, usageError("%s takes no value after a space; write it alone, or as %[1]s=false", args[taken-1])
		}
		operands, args = append(operands, rest[0]), rest[1:]
	}
	if len(operands) < least || len(operands) > most {
		problem := "too few"
		if len(operands) > most {
			problem = "too many"
		}
		return nil, usageError("%s arguments; use %s", problem, c.usage())
	}
	return operands, nil
}

func (c *console) isSwitch(arg string) bool {
	f := c.flags.Lookup(strings.TrimLeft(arg, "-"))
	if f == nil {
		return false
	}
	value, ok := f.Value.(interface{ IsBoolFlag() bool })
	return ok && value.IsBoolFlag()
}

func (c *console) badFlag(err error) error {
	text := strings.Replace(strings.Replace(err.Error(), "flag -", "flag --", 1), ": -", ": --", 1)
	if name, unknown := strings.CutPrefix(text, "flag provided but not defined: --"); unknown {
		if meant := setting.MeantFlag(c.flags, name); meant != "" {
			return usageError("%s; did you mean --%s?", text, meant)
		}
	}
	return usageError("%s; see shoal %s --help", text, c.command.name)
}

func (c *console) usage() string {
	return strings.TrimSpace("shoal " + c.command.name + " [flags] " + c.command.operands)
}

func (c *console) help(about string) {
	c.printf("Usage: %s\n\n%s\n", c.usage(), strings.TrimSpace(about))
	heading := "\nFlags:\n"
	c.flags.VisitAll(func(f *flag.Flag) {
		value, usage := flag.UnquoteUsage(f)
		if f.DefValue != "" && f.DefValue != "false" && f.DefValue != "0" {
			usage += " (default " + f.DefValue + ")"
		}
		c.printf("%s  %s\n        %s\n", heading, strings.TrimSpace("--"+f.Name+" "+value), usage)
		heading = ""
	})
}
