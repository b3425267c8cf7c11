package seed

import (
	"net/netip"
	"testing"
)

func TestOnlySelf(t *testing.T) {
	v4, v6 := netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()
	self := Addr{IP: v4, Self: true}
	for name, tc := range map[string]struct {
		addrs []Addr
		want  bool
	}{
		"no address":                  {nil, false},
		"itself":                      {[]Addr{self}, true},
		"itself in both families":     {[]Addr{self, {IP: v6, Self: true}}, true},
		"silence":                     {[]Addr{{IP: v4, Silent: true}}, false},
		"silence in its family":       {[]Addr{self, {IP: v4.Next(), Silent: true}}, false},
		"silence in the other family": {[]Addr{self, {IP: v6, Silent: true}}, true},
		"the other family is untried": {[]Addr{self, {IP: v6}}, false},
	} {
		if got := OnlySelf(tc.addrs); got != tc.want {
			t.Errorf("%s: %v", name, got)
		}
	}
}
