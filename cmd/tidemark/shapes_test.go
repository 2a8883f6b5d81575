package main

import (
	"cmp"
	"go/ast"
	"go/build"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// This file reads promises from the source, so that no list of them can fall behind it.

type checkedPackage struct {
	*types.Package
	info  types.Info
	files map[string]*ast.File
}

// compiled maps import paths to the compiler's descriptions of them.
var compiled = sync.OnceValues(func() (map[string]string, error) {
	out, err := exec.Command("go", "list", "-deps", "-export", "-f", "{{.ImportPath}}={{.Export}}", ".", "../../fork").Output()
	paths := map[string]string{}
	for line := range strings.Lines(string(out)) {
		name, file, _ := strings.Cut(strings.TrimSpace(line), "=")
		paths[name] = file
	}
	return paths, err
})

func load(t *testing.T, dir string) checkedPackage {
	t.Helper()
	check := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	paths, err := compiled()
	check(err)
	found, err := build.ImportDir(filepath.Join("..", "..", dir), 0)
	check(err)
	set, p := token.NewFileSet(), checkedPackage{info: types.Info{Instances: map[*ast.Ident]types.Instance{}}, files: map[string]*ast.File{}}
	var files []*ast.File
	for _, name := range found.GoFiles {
		file, err := parser.ParseFile(set, filepath.Join(found.Dir, name), nil, 0)
		check(err)
		files, p.files[strings.TrimSuffix(name, ".go")] = append(files, file), file
	}
	config := types.Config{Importer: importer.ForCompiler(set, "gc", func(path string) (io.ReadCloser, error) { return os.Open(paths[path]) })}
	p.Package, err = config.Check(dir, set, files, &p.info)
	check(err)
	return p
}

// instances returns the types with which each file uses some generic names.
func instances(t *testing.T, dir string, generics ...string) map[string][]types.Type {
	t.Helper()
	p, found := load(t, dir), map[string][]types.Type{}
	for name, file := range p.files {
		for node := range ast.Preorder(file) {
			if ident, ok := node.(*ast.Ident); ok && slices.Contains(generics, ident.Name) && p.info.Instances[ident].TypeArgs != nil {
				found[name] = append(found[name], p.info.Instances[ident].TypeArgs.At(0))
			}
		}
	}
	return found
}

// firstStrings returns the first string literal of each call to some functions.
func firstStrings(t *testing.T, dir string, functions ...string) (texts []string) {
	t.Helper()
	for _, file := range load(t, dir).files {
		for node := range ast.Preorder(file) {
			call, ok := node.(*ast.CallExpr)
			if !ok {
				continue
			}
			name := types.ExprString(call.Fun)
			at := slices.IndexFunc(call.Args, func(arg ast.Expr) bool { _, ok := arg.(*ast.BasicLit); return ok })
			if at >= 0 && slices.Contains(functions, name[strings.LastIndexByte(name, '.')+1:]) {
				text, _ := strconv.Unquote(call.Args[at].(*ast.BasicLit).Value)
				texts = append(texts, text)
			}
		}
	}
	return texts
}

// shapes lists the path and the kind of every value in some types' JSON.
func shapes(documents map[string][]types.Type) (lines []string) {
	var walk func(path string, t types.Type)
	walk = func(path string, t types.Type) {
		has := func(method string) bool { o, _, _ := types.LookupFieldOrMethod(t, true, nil, method); return o != nil }
		kind := "number"
		switch u := t.Underlying().(type) {
		case *types.Pointer:
			walk(path, u.Elem())
			return
		case *types.Basic:
			if u.Info()&types.IsNumeric == 0 {
				kind = u.Name()
			}
		case *types.Slice, *types.Array:
			if kind = "string"; !has("MarshalText") && !has("MarshalJSON") && u.String() != "[]byte" {
				walk(path+"[]", u.(interface{ Elem() types.Type }).Elem())
				return
			}
		case *types.Map:
			walk(path+".*", u.Elem())
			return
		case *types.Struct:
			if has("MarshalText") || has("MarshalJSON") {
				break
			}
			for i := range u.NumFields() {
				name, _, _ := strings.Cut(reflect.StructTag(u.Tag(i)).Get("json"), ",")
				if f := u.Field(i); f.Embedded() && name == "" {
					walk(path, f.Type())
				} else if f.Exported() && name != "-" {
					walk(path+"."+cmp.Or(name, f.Name()), f.Type())
				}
			}
			return
		default:
			kind = "any"
		}
		if has("MarshalText") {
			kind = "string"
		} else if has("MarshalJSON") {
			kind = "custom"
		}
		lines = append(lines, path+" "+kind)
	}
	for name, all := range documents {
		for _, t := range all {
			walk(name+": ", t)
		}
	}
	return lines
}
