package earshot_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/earshot-go/earshot"

// machines are the packages that the simulator and a Node both drive.
var machines = []string{"neighborx", "schedule", "rumor", "internal/engine", "internal/exchange", "internal/request", "internal/overlay", "internal/rounds"}

// importsByPackage returns the direct imports of the packages that go list gives.
func importsByPackage(t *testing.T, args ...string) map[string][]string {
	t.Helper()
	out, err := exec.Command("go", append([]string{"list", "-f", `{{.ImportPath}} {{join .Imports " "}}`}, args...)...).Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	imports := map[string][]string{}
	for line := range strings.Lines(string(out)) {
		fields := strings.Fields(line)
		imports[fields[0]] = fields[1:]
	}
	return imports
}

func under(path string, roots ...string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return path == root || strings.HasPrefix(path, root+"/") })
}

func TestRootLinksOnlyItsThreeDependencies(t *testing.T) {
	imports := importsByPackage(t, "-deps", ".")
	if len(imports[module]) == 0 {
		t.Fatal("go list did not give the root package")
	}
	for pkg, paths := range imports {
		for _, path := range paths {
			host, _, _ := strings.Cut(path, "/")
			if under(pkg, module) && strings.Contains(host, ".") &&
				!under(path, module, "github.com/quic-go/quic-go", "github.com/vmihailenco/msgpack/v5", "golang.org/x/sync") {
				t.Errorf("the root package links %s through %s", path, pkg)
			}
		}
	}
}

func TestObserversLinkNoDatabase(t *testing.T) {
	imports := importsByPackage(t, "-deps", "./earshotprom", "./earshotstatus")
	if len(imports[module+"/replica"]) == 0 {
		t.Fatal("go list did not give their dependencies")
	}
	for pkg := range imports {
		if under(pkg, "go.etcd.io", "database/sql", "modernc.org", "github.com/jackc") {
			t.Errorf("earshotprom or earshotstatus links %s", pkg)
		}
	}
}

func TestImportRules(t *testing.T) {
	for pkg, paths := range importsByPackage(t, "./...") {
		name := strings.TrimPrefix(pkg, module+"/")
		for _, path := range paths {
			local := strings.TrimPrefix(path, module+"/")
			switch {
			case under(path, "github.com/quic-go") && name != "transport":
				t.Errorf("%s imports quic-go, which is for transport alone", name)
			case under(path, "github.com/hashicorp", "github.com/libp2p"):
				t.Errorf("%s imports %s, which belongs in the bench module", name, path)
			case slices.Contains(machines, name) && (path == module || under(local, "net", "os", "sync", "crypto/rand", "transport")):
				t.Errorf("the state machine %s imports %s", name, path)
			case under(local, "internal/lab") && !under(name, "internal/lab", "cmd", "earshottest", "examples", "integration"):
				t.Errorf("%s is part of the library, and imports %s", name, path)
			case under(name, "replica", "local") && under(local, "internal/engine", "transport"):
				t.Errorf("%s goes around the public API to %s", name, path)
			}
		}
	}
}

func TestMachinesHaveNoGoroutinesOrClock(t *testing.T) {
	clock := []string{"Now", "Since", "Until", "Sleep", "After", "AfterFunc", "Tick", "NewTimer", "NewTicker"}
	for _, dir := range machines {
		files, _ := filepath.Glob(filepath.Join(dir, "*.go"))
		if len(files) == 0 {
			t.Errorf("%s has no source", dir)
		}
		for _, name := range files {
			if strings.HasSuffix(name, "_test.go") {
				continue
			}
			file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution)
			if err != nil {
				t.Fatal(err)
			}
			for node := range ast.Preorder(file) {
				switch node := node.(type) {
				case *ast.GoStmt:
					t.Errorf("%s starts a goroutine", name)
				case *ast.SelectorExpr:
					if pkg, ok := node.X.(*ast.Ident); ok && pkg.Name == "time" && slices.Contains(clock, node.Sel.Name) {
						t.Errorf("%s calls time.%s", name, node.Sel.Name)
					}
				}
			}
		}
	}
}
