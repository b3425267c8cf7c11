package earshotstatus

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/earshot-go/earshot"
)

func get(stats earshot.Stats, method, target, accept string) *httptest.ResponseRecorder {
	return serve(newHandler(func() snapshot { return snapshot{Stats: stats} }), method, target, accept)
}

func serve(h http.Handler, method, target, accept string) *httptest.ResponseRecorder {
	request := httptest.NewRequest(method, target, nil)
	request.Header.Set("Accept", accept)
	response := httptest.NewRecorder()
	h.ServeHTTP(response, request)
	return response
}

func TestFormats(t *testing.T) {
	stats := sample(namings["short"], 2, 1, 1)
	for _, c := range []struct {
		method, target, accept string
		code                   int
		contentType            string
	}{
		{"GET", "/any/path", "text/html,*/*", http.StatusOK, "text/html"},
		{"GET", "/?format=json", "", http.StatusOK, "application/json"},
		{"GET", "/", "application/json, */*", http.StatusOK, "application/json"},
		{"GET", "/?format=xml", "", http.StatusBadRequest, "text/plain"},
		{"POST", "/", "", http.StatusMethodNotAllowed, "text/plain"},
	} {
		response := get(stats, c.method, c.target, c.accept)
		if got := response.Header().Get("Content-Type"); response.Code != c.code || !strings.HasPrefix(got, c.contentType) {
			t.Errorf("%+v: got %d, %s", c, response.Code, got)
		}
	}

	var decoded earshot.Stats
	if err := json.NewDecoder(get(stats, "GET", "/?format=json", "").Body).Decode(&decoded); err != nil || !reflect.DeepEqual(decoded, stats) {
		t.Errorf("the JSON gives %+v, %v; want %+v", decoded, err, stats)
	}
	body := get(stats, "GET", "/", "").Body.String()
	for _, want := range []string{"2 linked", "1 relayed", "1 down", "no answer", "1.25 ms", "frames sent", "98765", "cache hits"} {
		if !strings.Contains(body, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}

func TestNilNode(t *testing.T) {
	response := httptest.NewRecorder()
	Handler(nil).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/", nil))
	if response.Code != http.StatusInternalServerError {
		t.Errorf("status %d", response.Code)
	}
}
