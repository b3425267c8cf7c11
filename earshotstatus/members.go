package earshotstatus

import (
	"slices"
	"unicode/utf8"

	"github.com/earshot-go/earshot/members"
)

// maxMeta is how many bytes of a member's metadata the page shows. The JSON has all.
const maxMeta = 200

// membership is a snapshot of a list of members.
type membership struct {
	members.Stats
	All []member `json:"all"`
}

type member struct {
	ID   string `json:"id"`
	Meta []byte `json:"meta"`
}

func membershipOf(l *members.List) *membership {
	if l == nil {
		return nil
	}
	m := &membership{Stats: l.Stats(), All: []member{}}
	for _, each := range l.All() {
		m.All = append(m.All, member{each.ID, each.Meta})
	}
	return m
}

// memberRow is a row in the table of members.
type memberRow struct {
	ID, State, Tone string
	Meta            string
	Size            int // of the metadata, if Meta is only its beginning
}

// rows puts the members that have failed first, and then the suspects.
func (m *membership) rows() []memberRow {
	var failed, suspects, living []memberRow
	for _, id := range m.Missing {
		failed = append(failed, memberRow{ID: id, State: "failed", Tone: "bad"})
	}
	for _, each := range m.All {
		row := memberRow{ID: each.ID, State: "alive", Tone: "good", Meta: string(each.Meta)}
		if len(row.Meta) > maxMeta {
			end := maxMeta
			for end > maxMeta-utf8.UTFMax && !utf8.RuneStart(row.Meta[end]) {
				end--
			}
			row.Meta, row.Size = row.Meta[:end], len(row.Meta)
		}
		if _, suspect := slices.BinarySearch(m.Suspects, each.ID); suspect {
			row.State, row.Tone = "suspect", "mixed"
			suspects = append(suspects, row)
		} else {
			living = append(living, row)
		}
	}
	return slices.Concat(failed, suspects, living)
}
