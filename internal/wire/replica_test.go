package wire

import (
	"fmt"
	"strings"
	"testing"
)

// The numbers of the marks and states, and the places of the fields, are for good.
func TestTheLaterFieldsOfMapMessages(t *testing.T) {
	noSum := "c410" + strings.Repeat("00", MapSumSize)
	for _, tc := range []struct {
		message MapMessage
		want    string
	}{
		{&MapNote{Early: true}, "96c2909090c2c3"},
		{
			&MapNote{Beacons: []MapSummary{{Wall: 7, State: MapHello | MapLoading}, {State: MapWaiting | MapLoading}, {State: MapDamaged}}},
			"96c2909093" + "97000000" + noSum + "c20705" + "97000000" + noSum + "c20006" + "97000000" + noSum + "c20008" + "c2c2",
		},
		{&MapAsk{Skips: true}, "9ac290c2c4009000a000c3c2"},
		{
			&MapReply{Answers: []MapAnswer{{Unread: []MapRow{{Key: "k"}}}}, Spent: 9, Deflated: []byte{1}},
			"98" + "97000000" + noSum + "c20000" + "c40090" + "91959090c400a09193a16bc40000" + "c400c400" + "09c40101",
		},
		{&MapHeader{Marks: MapSealed | MapWrote | MapPartial | MapUnsure, Keys: 1, Wall: 2, Serial: 3}, "9900a000" + noSum + noSum + "55010203"},
		{&MapHeader{Marks: MapMerges | MapWrote | MapInherited | MapUnsure}, "9900a000" + noSum + noSum + "66000000"},
		{&MapHeader{Marks: MapWhole | MapPartial | MapInherited | MapUnsure}, "9900a000" + noSum + noSum + "78000000"},
	} {
		if got := fmt.Sprintf("%x", Marshal(nil, tc.message)); got != tc.want {
			t.Errorf("%+v:\n got %s\nwant %s", tc.message, got, tc.want)
		}
	}
}
