package main

import (
	"cmp"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"
)

func fileWith(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "shoal.yaml")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestASettingsFileIsReadHoweverItWasSaved(t *testing.T) {
	const plain = "# café\nname: 007\naddr: 127.0.0.1:7946\nseeds:\n  - 127.0.0.1:1\n  - 127.0.0.1:2\nmax-bytes: 1GiB\nfsync: no\npassword: 0123\n"
	want := succeed(t, "serve", "--check", "--config", fileWith(t, plain))
	for _, line := range []string{"name: 007\n", "seeds: 127.0.0.1:1,127.0.0.1:2\n", "max-bytes: 1073741824\n", "fsync: no\n", "# password is set\n"} {
		require.Contains(t, want, line)
	}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(plain)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, saved := range []string{
		"\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"), string(wide), "---\n" + plain + "---\n", strings.TrimSpace(plain), strings.ReplaceAll(plain, " ", "\u00a0"),
		strings.Replace(plain, "max-bytes: 1GiB", "MAX_BYTES: '1 GiB'  # each", 1), want + "password: x\n",
	} {
		require.Equal(t, want, succeed(t, "serve", "--check", "--config", fileWith(t, saved)), "%q", saved)
	}
}

func TestFlagsOverrideVariablesWhichOverrideTheFile(t *testing.T) {
	environ := []string{"SHOAL_CONFIG=" + fileWith(t, "name: file\nzone: file\ncluster: file\ncaches: file\n"), "SHOAL_ZONE=env", "SHOAL_CLUSTER=env", "SHOAL_PORT=tcp://192.0.2.1:6379"}
	o := shell{environ: environ}.run(t.Context(), "serve", "--check", "--cluster", "flag", "--caches", "a", "--caches", "b:1MiB")
	require.Zero(t, o.code, o.stderr)
	for _, line := range []string{"name: file\n", "zone: env\n", "cluster: flag\n", "caches: a,b:1MiB\n"} {
		require.Contains(t, o.stdout, line)
	}
}

func TestAFileWithNoSettingsDrawsAWarning(t *testing.T) {
	for _, content := range []string{"", "# max-bytes: 1GiB\n"} {
		shell{}.run(t.Context(), "serve", "--check", "--config", fileWith(t, content)).failed(t, 0, "has no settings in it")
	}
	require.Empty(t, shell{}.run(t.Context(), "serve", "--check", "--config", fileWith(t, "name: a")).stderr)
}

func TestBadSettingsNameTheirRemedyAndNoSecret(t *testing.T) {
	for content, message := range map[string]string{
		"max-byte: 1GiB":                "did you mean max-bytes?",
		"pasword: hunter2":              "did you mean password?",
		"fail_afer: 3s":                 "did you mean fail_after?",
		"maxmemory: 1gb":                "use max-bytes in its place",
		"fail-after: 3":                 "give it a unit, as in 3s",
		"copies: 99":                    "--copies is 99",
		"max-clients: -1":               "--max-clients is -1",
		"redis: 6379":                   "use host:port",
		"redis: 0.0.0.0:6379":           "set SHOAL_PASSWORD",
		"http: ':8080'":                 "--http :8080 is not a loopback address",
		"addr: 0.0.0.0:7946":            "--secrets",
		"caches: users:lots":            `the budget of "users" is "lots"`,
		"tls-cert: a.pem":               "go together",
		"password=hunter2":              "line 1 is not a setting",
		"password: *hunter2":            "put it in quotes",
		"password: #hunter2":            "put it in quotes",
		"password: !hunter2":            "put it in quotes",
		"password: “hunter2”":           "curly quotes",
		"password: ${PASSWORD}":         "is not expanded",
		"```yaml\nname: a\n```":         "Markdown",
		"name: a\nname: b":              `line 2: "name" is set twice`,
		"seeds:\n\t- a":                 "line 2 is indented with a tab",
		"name: a\n---\nzone: b":         "second document",
		"seeds: &a [*a]":                "reference to itself",
		"shoal:\n  password: hunter2\n": "is a section",
	} {
		o := shell{}.run(t.Context(), "serve", "--check", "--config", fileWith(t, content))
		o.failed(t, exitUsage, message)
		require.NotContains(t, o.stderr, "hunter2")
	}
	shell{environ: []string{"SHOAL_MAX_BYTE=1"}}.run(t.Context(), "serve", "--check").failed(t, exitUsage, "did you mean SHOAL_MAX_BYTES?")
	shell{}.run(t.Context(), "serve", "--check", "--config", filepath.Join(t.TempDir(), "none.yaml")).failed(t, exitUsage, "none.yaml: ")
}

func TestTheKubernetesManifestGivesValidSettings(t *testing.T) {
	manifest, err := os.ReadFile("../../deploy/kubernetes.yaml")
	require.NoError(t, err)
	var environ []string
	for in := yaml.NewDecoder(strings.NewReader(string(manifest))); ; {
		var object struct {
			Spec struct {
				Template struct {
					Spec struct {
						Containers []struct {
							Env []struct{ Name, Value string }
						}
					}
				}
			}
		}
		if err = in.Decode(&object); errors.Is(err, io.EOF) {
			break
		}
		require.NoError(t, err)
		for _, c := range object.Spec.Template.Spec.Containers {
			for _, v := range c.Env {
				environ = append(environ, v.Name+"="+cmp.Or(v.Value, "192.0.2.1"))
			}
		}
	}
	o := shell{environ: environ}.run(t.Context(), "serve", "--check")
	require.Zero(t, o.code, o.stderr)
	require.Contains(t, o.stdout, "quorum: majority\n")
}

func TestTheDocsListEverySetting(t *testing.T) {
	page, err := os.ReadFile("../../docs/command.md")
	require.NoError(t, err)
	for name := range descriptions() {
		require.Contains(t, succeed(t, "serve", "--help"), "\n  --"+name)
		require.True(t, strings.Contains(string(page), "`"+name+"`"), name)
	}
}
