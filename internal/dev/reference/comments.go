package reference

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
)

// readComments returns the comments of a package's structs, by "Type" and "Type.Field".
func readComments(dir string) (map[string]string, error) {
	paths, err := filepath.Glob(filepath.Join(dir, "*.go"))
	if err != nil {
		return nil, err
	}
	comments := map[string]string{}
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		for _, declaration := range file.Decls {
			if types, ok := declaration.(*ast.GenDecl); ok && types.Tok == token.TYPE {
				addComments(comments, types)
			}
		}
	}
	return comments, nil
}

func addComments(comments map[string]string, types *ast.GenDecl) {
	for _, spec := range types.Specs {
		spec := spec.(*ast.TypeSpec)
		table, ok := spec.Type.(*ast.StructType)
		if !ok {
			continue
		}
		comments[spec.Name.Name] = types.Doc.Text()
		for _, field := range table.Fields.List {
			name := fmt.Sprint(field.Type) // of an embedded struct
			if len(field.Names) > 0 {
				name = field.Names[0].Name
			}
			comments[spec.Name.Name+"."+name] = field.Doc.Text()
		}
	}
}
