package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestSecretFiles(t *testing.T) {
	first, second := strings.Repeat("Zq", 16), "//"+strings.Repeat("Zq", 20)+"=="
	got, err := readConfig("secret", tempFile(t, "\ufeff# the new one comes first\r\n "+first+" \r\n\r\n"+second), parseSecrets)
	if err != nil || fmt.Sprintf("%s", got) != "["+first+" "+second+"]" {
		t.Errorf("got %s, %v", got, err)
	}
	for file, want := range map[string]string{
		"# nothing\n":           "holds no secret",
		first + "\nZqZq":        "line 2: the secret has 4 characters",
		first + " # note":       "line 1: a secret stands alone",
		`"` + first + `"`:       "line 1: a secret stands alone",
		"\x9c" + first:          "line 1: a secret stands alone",
		"#" + first + "\n" + "": "line 1: this could be a secret or a comment",
	} {
		if _, err := parseSecrets(file); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "Zq") {
			t.Errorf("%q: got %v, want an error with %q that does not show the secret", file, err, want)
		}
	}
}

func TestKeygenMakesWhatTheAgentReads(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	if got := runLine(t, "keygen", "-out", path); got != (result{}) {
		t.Fatalf("%+v", got)
	}
	if info, err := os.Stat(path); err != nil || os.PathSeparator == '/' && info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v, %v", info, err)
	}
	saved, err := readConfig("secret", path, parseSecrets)
	if err != nil {
		t.Fatal(err)
	}
	printed, err := parseSecrets(runLine(t, "keygen").out)
	if err != nil || len(saved[0]) != 64 || len(printed[0]) != 64 || slices.Equal(saved[0], printed[0]) {
		t.Errorf("two runs gave %q and %q, %v", saved, printed, err)
	}
}
