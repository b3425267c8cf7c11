package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const pageName = "benchmarks.md"

// A section is a generated part of the benchmarks page.
type section struct {
	name      string
	workloads []string
}

// sections returns the sections that the workloads make up.
func sections(all []workload) []section {
	var list []section
	for _, w := range all {
		i := slices.IndexFunc(list, func(s section) bool { return s.name == w.section() })
		if i < 0 {
			i, list = len(list), append(list, section{name: w.section()})
		}
		list[i].workloads = append(list[i].workloads, w.Name)
	}
	return list
}

// section names the table that the workload appears in. Most have one of their own.
func (w workload) section() string {
	switch {
	case w.Kind == scaleKind:
		return "scale"
	case w.Kind == alarmsKind:
		return strings.TrimSuffix(w.Name, "-"+string(w.Fault))
	case w.Delay > 0 && w.Kind != membersKind:
		return "delay"
	default:
		return w.Name
	}
}

// table lays out the outcomes of one section, of which there must be some.
func (r results) table() string {
	switch w := r[0].workload; {
	case w.Kind == scaleKind:
		return r.scaleTable()
	case w.Kind == alarmsKind:
		return r.alarmsTable()
	case w.section() == "delay":
		return r.delayTable()
	default:
		return r[0].details()
	}
}

// among returns the outcomes that there are of the workloads, and the names of the rest.
// A workload that was skipped has none.
func (r results) among(workloads []string) (found results, absent []string) {
	for _, name := range workloads {
		if o := r.find(name); o != nil && o.Skipped == "" {
			found = append(found, o)
		} else {
			absent = append(absent, name)
		}
	}
	return found, absent
}

// publish rewrites each section and chart in the docs folder that the results cover whole.
// It leaves the others as they are, and says so of those that are covered in part.
func (r results) publish(docs string, all []workload, notes io.Writer) error {
	whole := func(what string, workloads []string) (results, bool) {
		found, absent := r.among(workloads)
		if len(found) > 0 && len(absent) > 0 {
			fmt.Fprintf(notes, "%s is left as it was, since it also needs %s.\n", what, strings.Join(absent, ","))
		}
		return found, len(found) > 0 && len(absent) == 0
	}
	p, err := readPage(docs, all)
	if err != nil {
		return err
	}
	if found, absent := r.among(names(all)); len(absent) == 0 {
		p.set(machineSection, found[0].Machine+".")
	}
	for _, s := range sections(all) {
		if found, ok := whole("The section "+s.name, s.workloads); ok {
			p.set(s.name, strings.TrimSpace(found.table())+"\n\n"+found.provenance(p.get(machineSection)))
		}
	}
	if err := replaceFile(filepath.Join(docs, pageName), []byte(p)); err != nil {
		return err
	}
	for _, c := range charts {
		found, ok := whole("The chart "+c.file, c.workloads(all))
		if !ok {
			continue
		}
		if err := os.MkdirAll(filepath.Join(docs, "img"), 0o755); err != nil {
			return err
		}
		if err := replaceFile(filepath.Join(docs, "img", c.file), c.draw(found.compare(c.targets))); err != nil {
			return err
		}
	}
	return nil
}

// provenance says when the figures were taken, and where, if not on the page's machine.
func (r results) provenance(usual string) string {
	var lines []string
	for _, o := range r {
		line := "Measured on " + o.Date + "."
		if o.Machine+"." != usual && !o.virtual() && o.Kind != scaleKind { // those do not depend on it
			line = fmt.Sprintf("Measured on %s: %s.", o.Date, o.Machine)
		}
		if !o.Isolated && o.onLoopback() {
			line += " There was no network namespace, so traffic figures include other processes'."
		}
		if !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, " ")
}

// A page is the text of the benchmarks page, with each section between two markers.
type page string

const machineSection = "machine"

func markers(name string) (begin, end string) {
	return "<!-- begin " + name + " -->", "<!-- end " + name + " -->"
}

// readPage checks that the page has a place for every workload.
func readPage(docs string, all []workload) (page, error) {
	path := filepath.Join(docs, pageName)
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	p := page(text)
	for _, s := range append(sections(all), section{name: machineSection}) {
		if _, _, _, ok := p.split(s.name); !ok {
			begin, end := markers(s.name)
			return "", fmt.Errorf("%s lacks %s followed by %s", path, begin, end)
		}
	}
	return p, nil
}

func (p page) split(name string) (before, body, after string, ok bool) {
	begin, end := markers(name)
	before, rest, _ := strings.Cut(string(p), begin)
	body, after, ok = strings.Cut(rest, end)
	return before + begin, body, end + after, ok
}

func (p page) get(name string) string {
	_, body, _, _ := p.split(name)
	return strings.TrimSpace(body)
}

func (p *page) set(name, body string) {
	before, _, after, _ := p.split(name)
	*p = page(before + "\n\n" + body + "\n\n" + after)
}
