package faults

import (
	"slices"
	"time"
)

// simplifications each take one feature out of a scenario.
var simplifications = []func(sc *Scenario){
	func(sc *Scenario) { sc.Ending = "" },
	func(sc *Scenario) { sc.OddReaders = 0 },
	func(sc *Scenario) { sc.Firewalled = nil },
	func(sc *Scenario) { sc.Thin = nil },
	func(sc *Scenario) { sc.Jitter, sc.Spread, sc.Bandwidth = 0, 0, 0 },
	func(sc *Scenario) { sc.Delay = 10 * time.Millisecond },
	func(sc *Scenario) {
		sc.Lines = nil
		sc.change(func(s *Settings) { s.Region = 0 })
	},
	func(sc *Scenario) { sc.change(func(s *Settings) { s.Uplink, s.Downlink = 0, 0 }) },
	func(sc *Scenario) {
		sc.change(func(s *Settings) { s.Strategy, s.NoCache, s.DialOnly = 0, false, false })
	},
	func(sc *Scenario) { sc.change(func(s *Settings) { s.Host = false }) },
	func(sc *Scenario) { sc.change(func(s *Settings) { s.DirectLimit = 16 }) },
	func(sc *Scenario) { sc.change(func(s *Settings) { s.RetainBytes = 0 }) },
	func(sc *Scenario) { sc.change(func(s *Settings) { s.RetainFor = 0 }) },
}

func (sc *Scenario) change(f func(*Settings)) {
	sc.Nodes = slices.Clone(sc.Nodes)
	for i := range sc.Nodes {
		f(&sc.Nodes[i])
	}
}

// Shrink drops the steps and features that a scenario does not need to break the
// promise.
func Shrink(sc Scenario, opts Options, p Promise) Scenario {
	try := func(simplify func(*Scenario)) {
		less := sc
		simplify(&less)
		if v := Run(less, opts).Violation; v != nil && v.Promise == p {
			sc = less
		}
	}
	for steps := -1; steps != len(sc.Steps); {
		steps = len(sc.Steps)
		for i := steps - 1; i >= 0; i-- {
			try(func(less *Scenario) { less.Steps = slices.Concat(less.Steps[:i], less.Steps[i+1:]) })
		}
		for _, simplify := range simplifications {
			try(simplify)
		}
	}
	return sc
}
