package configagent

import (
	"strings"

	"github.com/earshot-go/earshot/members"
)

// join makes the node a member, and passes what it hears on to the roster.
func (a *Agent) join() (err error) {
	opts := []members.Option{members.WithLogger(a.Log)}
	if len(a.Seeds) > 0 {
		opts = append(opts, members.WithSeeds(a.Advertise, a.Seeds...))
	}
	if a.list, err = members.Join(a.Node, a.info.encode(), opts...); err != nil {
		// Whoever runs an agent knows the flag, and not the option.
		if _, cause, ok := strings.Cut(err.Error(), "WithSeeds: the address to advertise: "); ok {
			return mistake(ErrInvalid, "-advertise needs the HOST:PORT at which the other agents reach this one: %s", cause)
		}
		return mistake(ErrInvalid, "%w", err)
	}
	if a.roster == nil {
		return nil
	}
	a.tasks.Go(func() {
		for e := range a.list.Watch(a.life) {
			switch id := e.Member.ID; {
			case id == a.Node.ID():
			case e.Kind == members.Joined || e.Kind == members.Updated:
				a.roster.alive(id, parseInfo(e.Member.Meta))
				a.meet(id)
			default:
				a.roster.gone(id, e.Kind == members.Left)
			}
		}
	})
	a.tasks.Go(a.watchSeeds)
	return nil
}

// List returns the list of living members.
func (a *Agent) List() *members.List { return a.list }
