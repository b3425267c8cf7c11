package members

import (
	"errors"
	"fmt"
	"math"

	"github.com/earshot-go/earshot/internal/proto"
	"github.com/earshot-go/earshot/internal/wire"
	"github.com/earshot-go/earshot/transport"
)

// name is the topic and the service.
const name = proto.MembersTopic

const (
	maxAddr = 512
	// smallMeta leaves a greeting within one packet.
	smallMeta = 512
	// maxRecords is as many senders as Broadcast can tell apart.
	maxRecords = 16384
	// pageBytes of records end a reply. An asker whose queries fail may ask for as few as leastPage.
	pageBytes = 256 << 10
	leastPage = 4 << 10
)

// A run is the random name of one List, from Join to its end. It is never 0.
type run = uint64

// A state says whether a run has ended. One that is not known counts as closed.
type state uint8

const (
	alive state = iota
	left
	closed
)

// A record is all that one run says of itself. Only that run changes it, and a higher Seq
// replaces a lower.
type record struct {
	Run run
	Seq uint64
	// ID is left out of a broadcast, which names its origin.
	ID          string
	Incarnation uint64 // of the node
	// Born orders the runs of one ID, while several seem to be alive. It is the time of
	// Join, or just after that of an earlier run whose clock was ahead.
	Born    uint64
	State   state
	Profile profile
	Report  report
	// Omits says what has been left out.
	Omits omission
	// Busy says that the broadcast may be queued behind others of the node.
	Busy bool
	// Quiet says that the run has yet to broadcast, so those who vouch for it pass the record on.
	Quiet bool
}

type omission uint8

const (
	omitsProfile omission = 1 << iota // all but its version, since it has not changed
	omitsReport                       // since the record was too large for the node's payloads
)

func (r *record) Fields(c *wire.Coder) {
	wire.Number(c, &r.Run)
	wire.Number(c, &r.Seq)
	c.String(&r.ID, wire.MaxID)
	wire.Number(c, &r.Incarnation)
	wire.Number(c, &r.Born)
	wire.Number(c, &r.State)
	c.Nested(&r.Profile)
	c.Nested(&r.Report)
	wire.Number(c, &r.Omits)
	c.Bool(&r.Busy)
	c.Bool(&r.Quiet)
}

func (r *record) check() error {
	if r.Run == 0 || r.Seq == 0 || r.ID == "" {
		return errors.New("a record has no run, number or ID")
	}
	if r.Profile.Addr != "" {
		return transport.CheckAddr(r.Profile.Addr)
	}
	return nil
}

// brief returns the record without what seldom changes, or is of no use after its end.
func (r *record) brief() record {
	b := *r
	if b.Profile, b.Omits = (profile{Version: r.Profile.Version}), r.Omits|omitsProfile; r.State != alive {
		b.Report = report{}
	}
	return b
}

// size is about the bytes of the record's encoding.
func (r *record) size() int {
	runs := len(r.Report.Linked) + len(r.Report.Probed) + len(r.Report.Lost)
	return 64 + len(r.ID) + len(r.Profile.Addr) + len(r.Profile.Meta) + 8*runs
}

// A profile is what the application has said of a member.
type profile struct {
	Version uint64 // from 1
	Addr    string
	Meta    []byte
	// Pending says that the metadata is yet to come. The run is not listed until it has.
	Pending bool
}

func (p *profile) Fields(c *wire.Coder) {
	wire.Number(c, &p.Version)
	c.String(&p.Addr, maxAddr)
	c.Bytes(&p.Meta, MaxMeta)
	c.Bool(&p.Pending)
}

// A report is what a member knows of others at first hand. Its lists are sorted.
type report struct {
	// The member vouches for those that it has a link to, and those that answer its probes.
	Linked, Probed []run
	// Lost are those whose links have just broken.
	Lost []run
	// Spare says that the node has peers that the report does not account for. There may
	// then be ways through the cluster that no report shows.
	Spare bool
}

func (r *report) Fields(c *wire.Coder) {
	wire.Packed(c, &r.Linked)
	wire.Packed(c, &r.Probed)
	wire.Packed(c, &r.Lost)
	c.Bool(&r.Spare)
}

// A bulletin is what a member broadcasts.
type bulletin struct {
	Self record
	// Newcomers are the quiet records of members that it vouches for.
	Newcomers []record
}

func (b *bulletin) Fields(c *wire.Coder) {
	c.Nested(&b.Self)
	wire.List(c, &b.Newcomers, maxRecords)
}

func decodeBulletin(origin string, payload []byte) (b bulletin, err error) {
	if err = wire.Unmarshal(payload, &b); err != nil {
		return b, err
	}
	b.Self.ID = origin
	return b, errors.Join(b.Self.check(), checkAll(b.Newcomers))
}

// A query asks a member for its own record, and for others that are newer than the asker's.
type query struct {
	From run
	// Self is the asker's record, or has no run if the other should have it.
	Self record
	// The asker has these runs' records, with these numbers and versions of their profiles.
	Runs           []run
	Seqs, Versions []uint64
	// All asks for the members that are not in Runs too.
	All bool
	// Watching says that the asker vouches for the other, and will keep asking.
	Watching bool
	// Leaving asks for no answer until the asker's last broadcast has arrived.
	Leaving bool
	// Handed are records that their broadcasts may be slow to bring.
	Handed []record
	// Page is the bytes of records that end the reply, or 0 for pageBytes.
	Page uint32
}

func (q *query) Fields(c *wire.Coder) {
	wire.Number(c, &q.From)
	c.Nested(&q.Self)
	wire.Packed(c, &q.Runs)
	wire.Packed(c, &q.Seqs)
	wire.Packed(c, &q.Versions)
	c.Bool(&q.All)
	c.Bool(&q.Watching)
	c.Bool(&q.Leaving)
	wire.List(c, &q.Handed, maxRecords)
	wire.Number(c, &q.Page)
}

func decodeQuery(b []byte) (q query, err error) {
	if err = wire.Unmarshal(b, &q); err != nil {
		return q, err
	}
	if len(q.Runs) != len(q.Seqs) || len(q.Runs) != len(q.Versions) {
		return q, fmt.Errorf("a query has %d runs, %d numbers and %d versions", len(q.Runs), len(q.Seqs), len(q.Versions))
	}
	if q.Self.Run != 0 {
		err = q.Self.check()
	}
	return q, errors.Join(err, checkAll(q.Handed))
}

func (q *query) add(e *entry) {
	seq := e.Seq
	if e.Profile.Pending && e.stale == 0 {
		seq = math.MaxUint64 // a broadcast is bringing the metadata
	}
	q.Runs, q.Seqs, q.Versions = append(q.Runs, e.Run), append(q.Seqs, seq), append(q.Versions, e.Profile.Version)
}

// A reply answers a query.
type reply struct {
	From    run
	Records []record
	// Current are the runs that the member lists and has missed nothing of, and whose
	// records the asker has once it has taken these.
	Current []run
	// More says that the page was full.
	More bool
}

func (r *reply) Fields(c *wire.Coder) {
	wire.Number(c, &r.From)
	wire.List(c, &r.Records, maxRecords)
	wire.Packed(c, &r.Current)
	c.Bool(&r.More)
}

func decodeReply(b []byte) (r reply, err error) {
	if err = wire.Unmarshal(b, &r); err != nil {
		return r, err
	}
	return r, checkAll(r.Records)
}

func checkAll(records []record) error {
	for i := range records {
		if err := records[i].check(); err != nil {
			return err
		}
	}
	return nil
}
