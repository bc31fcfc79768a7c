package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// asDemo makes the test binary run as the demo, and so as its processes too.
const asDemo = "SHOAL_DEMO_TEST"

func TestMain(m *testing.M) {
	if os.Getenv(asDemo) != "" {
		main()
		return
	}
	m.Run()
}

// running is a demo whose processes all hold the pipe behind output.
type running struct {
	*exec.Cmd
	output *bufio.Reader
}

func start(t *testing.T, args ...string) running {
	self, err := os.Executable()
	require.NoError(t, err)
	r, w, err := os.Pipe()
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	context.AfterFunc(ctx, func() { _ = r.Close() })
	t.Cleanup(cancel)

	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), asDemo+"=1"), w, w
	require.NoError(t, cmd.Start())
	require.NoError(t, w.Close())
	return running{cmd, bufio.NewReader(r)}
}

func (d running) readUntil(t *testing.T, text string) (output string) {
	for !strings.Contains(output, text) {
		line, err := d.output.ReadString('\n')
		output += line
		require.NoError(t, err, output)
	}
	return output
}

// requireAllEnd reads to the end of the output, which comes when the last process has gone.
func (d running) requireAllEnd(t *testing.T) {
	rest, err := io.ReadAll(d.output)
	require.NoError(t, err, "a process is left: %s", rest)
}

func TestTheDemoPassesItsChecksAndItsCurlLinesWork(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves too much data for -short")
	}
	demo := start(t, "-serve")
	output := demo.readUntil(t, "Press Ctrl-C")
	require.Contains(t, output, "Every check passed")

	var answers []string
	for _, line := range regexp.MustCompile(`curl (?:-X (\w+) )?(?:-d (\w+) )?(http\S+)`).FindAllStringSubmatch(output, -1) {
		answers = append(answers, fetch(t, line[1], line[3], line[2]))
	}
	const product = `{"ID":"7","Name":"Product 7","Cents":1999}`
	require.Equal(t, []string{`"stored"`, `"hello"`, "1", "2", product, product}, answers)
	require.Contains(t, fetch(t, http.MethodGet, regexp.MustCompile(`http\S+/dashboard/`).FindString(output), ""), "<html")

	if runtime.GOOS == "windows" { // which cannot send an interrupt
		require.NoError(t, demo.Process.Kill())
		require.Error(t, demo.Wait())
	} else {
		require.NoError(t, demo.Process.Signal(os.Interrupt))
		require.NoError(t, demo.Wait())
	}
	demo.requireAllEnd(t)
}

func TestAKilledDemoLeavesNoProcess(t *testing.T) {
	demo := start(t)
	demo.readUntil(t, "cod is process")
	require.NoError(t, demo.Process.Kill())
	require.Error(t, demo.Wait())
	demo.requireAllEnd(t)
}

func fetch(t *testing.T, method, url, body string) string {
	req, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	require.NoError(t, err)
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	answer, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.NoError(t, resp.Body.Close())
	require.Equal(t, http.StatusOK, resp.StatusCode, "%s", answer)
	return strings.TrimSpace(string(answer))
}
