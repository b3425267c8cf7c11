package earshotstatus

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestLabelsKeepWhatDiffers(t *testing.T) {
	for _, want := range []map[string]string{
		{"db-1": "db-1", "twenty-runes-long-01": "twenty-runes-long-01"},
		{"payments-api-7d9f8c6b5d-x2k4p": "payments-…x2k4p", "payments-api-7d9f8c6b5d-q8w7z": "payments-…q8w7z"},
		{"web-eu-prod-1.web.svc.cluster.local": "web-…1.…", "web-eu-prod-12.web.svc.cluster.local": "web-…12.…"},
		{"orders-api-7d9f8c6b5d-x2k4p": "orders-…x2k4p", "search-api-5c6b7d8e9f-q8w7z": "search-…q8w7z"},
	} {
		var names []string
		for name := range want {
			names = append(names, name)
		}
		for name, got := range labels(names) {
			if got != want[name] {
				t.Errorf("among %q, %q has the label %q, want %q", names, name, got, want[name])
			}
		}
	}
}

func wantDistinct(t *testing.T, names []string) map[string]string {
	t.Helper()
	short, owners := labels(names), map[string]string{}
	for _, name := range names {
		if other, taken := owners[short[name]]; taken && other != name {
			t.Errorf("%q and %q are both %q", name, other, short[name])
		}
		owners[short[name]] = name
	}
	return short
}

func TestLabelsAreShortAndDistinct(t *testing.T) {
	for naming, name := range namings {
		var names []string
		for i := range 200 {
			names = append(names, name(i))
		}
		for _, label := range wantDistinct(t, names) {
			if utf8.RuneCountInString(label) > 40 {
				t.Errorf("%s: the label %q is long", naming, label)
			}
		}
	}
}

func FuzzNames(f *testing.F) {
	const long = "a-b-c-d-e-f-g-h-i-j-k-"
	f.Add(long, "", "x", "y-x")
	f.Add(long, "", "k-", "k-k-")
	f.Add("a-", long+"1", long+"2", "…1")
	f.Add("", "\xff\u202e", "\n", "")
	f.Fuzz(func(t *testing.T, prefix, a, b, c string) {
		wantDistinct(t, []string{prefix + a, prefix + b, prefix + c})
		shown := visible(a)
		if !utf8.ValidString(shown) || strings.ContainsFunc(shown, func(r rune) bool { return unicode.In(r, unicode.Cc, unicode.Bidi_Control) }) {
			t.Errorf("%q is shown as %q", a, shown)
		}
	})
}

func TestVisible(t *testing.T) {
	for text, want := range map[string]string{
		`東京 "a\b" <i>`: `東京 "a\b" <i>`,
		"می\u200cشود 👩\u200d💻 हिंदी":          "می\u200cشود 👩\u200d💻 हिंदी",
		"a\u2069\u202e\n\x00\xff\u200b\ufffd": `a\u2069\u202e\n\x00\xff\u200b` + "\ufffd",
		"z\u0301\u0301\u0301\u0301":           "z\u0301\u0301\u0301" + `\u0301`,
	} {
		if got := visible(text); got != want {
			t.Errorf("%q is shown as %q, want %q", text, got, want)
		}
	}
}
