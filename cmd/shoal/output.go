package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// writeFile has fill write a file, which gets its name only once it is whole and on
// disk. Until then an older file of that name stays. "-" is stdout, and a device or a
// pipe is written as it is. Any other w is an *os.File, in which fill may seek.
func (c *console) writeFile(path string, fill func(w io.Writer) error) (err error) {
	if path == "" {
		return usageError("the file's name is empty; give one, or - for stdout")
	}
	if path == "-" {
		if f, ok := c.stdout.(*os.File); ok && terminalColumns(f) > 0 {
			return usageError("stdout is a terminal; redirect it, or name a file")
		}
		return fill(c.stdout)
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return fmt.Errorf("%s is a directory; name a file in it", path)
	} else if err == nil && !info.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(fill(f), f.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, "."+filepath.Base(path)+".*.partial")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	defer func() {
		if err != nil {
			_, _ = f.Close(), os.Remove(f.Name())
		}
	}()
	if err := fill(f); err != nil {
		return err
	}
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	if d, err := os.Open(dir); err == nil {
		_, _ = d.Sync(), d.Close() // not every system can sync a directory
	}
	return nil
}

// report returns where a command that writes path prints its counts.
func (c *console) report(path string) io.Writer {
	if path == "-" {
		return c.stderr
	}
	if out, ok := c.stdout.(*os.File); ok { // as with /dev/stdout
		a, _ := out.Stat()
		if b, _ := os.Stat(path); a != nil && b != nil && os.SameFile(a, b) {
			return c.stderr
		}
	}
	return c.stdout
}
