package surface

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

var route = regexp.MustCompile(`^[A-Z]+ /`)

// Dashboard lists the routes, and the metrics with their labels, in the source in dir. A running one would show only
// the metrics of what is turned on.
func Dashboard(dir string) ([]string, error) {
	paths, err := filepath.Glob(filepath.Join(dir, "*.go"))
	if err != nil {
		return nil, err
	}
	var l listing
	for _, path := range paths {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
		if err != nil {
			return nil, err
		}
		for node := range ast.Preorder(file) {
			if route.MatchString(literal(node)) {
				l.add(literal(node), "route")
			} else if call, ok := node.(*ast.CallExpr); ok {
				l.addMetric(call)
			}
		}
	}
	return l, nil
}

// addMetric knows add(readings, name, help, value, labels...).
func (l *listing) addMetric(call *ast.CallExpr) {
	if name, ok := call.Fun.(*ast.Ident); !ok || name.Name != "add" || len(call.Args) < 4 {
		return
	}
	var labels []string
	for i := 4; i < len(call.Args); i += 2 {
		labels = append(labels, literal(call.Args[i]))
	}
	l.addSet("metric "+literal(call.Args[1]), labels)
}

func literal(node ast.Node) (text string) {
	if basic, ok := node.(*ast.BasicLit); ok && basic.Kind == token.STRING {
		text, _ = strconv.Unquote(basic.Value)
	}
	return text
}
