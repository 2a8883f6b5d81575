package main

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

// This file writes the archive. It is an OCI layout with one index of all the images. It also has the
// manifest.json of `docker save`, which is all that Docker's older image store reads.

const repository = "tidemark"

func (r release) writeArchive(path string, images []v1.Image) error {
	dir, err := os.MkdirTemp("", "tidemark-image-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := r.writeLayout(dir, images); err != nil {
		return err
	}
	files, err := readTree(os.DirFS(dir))
	if err != nil {
		return err
	}
	manifest, err := r.dockerManifest(images)
	if err != nil {
		return err
	}
	out, err := os.Create(path)
	if err != nil {
		return err
	}
	err = r.writeTar(out, append(files, file{name: "manifest.json", mode: 0o644, data: manifest}))
	return errors.Join(err, out.Close())
}

func (r release) writeLayout(dir string, images []v1.Image) error {
	var index v1.ImageIndex = empty.Index
	for _, image := range images {
		config, err := image.ConfigFile()
		if err != nil {
			return err
		}
		index = mutate.AppendManifests(index, mutate.IndexAddendum{Add: image, Descriptor: v1.Descriptor{Platform: config.Platform()}})
	}
	top, err := layout.Write(dir, empty.Index)
	if err != nil {
		return err
	}
	return top.AppendIndex(index, layout.WithAnnotations(map[string]string{
		"org.opencontainers.image.ref.name": r.tag(),
		// Docker's short names stand for this one, which containerd and Podman want in full.
		"io.containerd.image.name": "docker.io/library/" + repository + ":" + r.tag(),
	}))
}

// dockerManifest lists the images for a store in which a tag names one architecture. The first has the plain
// tag too.
func (r release) dockerManifest(images []v1.Image) ([]byte, error) {
	var list tarball.Manifest
	name := repository + ":" + r.tag()
	for _, image := range images {
		manifest, errManifest := image.Manifest()
		config, errConfig := image.ConfigFile()
		if err := errors.Join(errManifest, errConfig); err != nil {
			return nil, err
		}
		entry := tarball.Descriptor{Config: blobPath(manifest.Config), RepoTags: []string{name + "-" + config.Architecture}}
		for _, layer := range manifest.Layers {
			entry.Layers = append(entry.Layers, blobPath(layer))
		}
		list = append(list, entry)
	}
	list[0].RepoTags = append(list[0].RepoTags, name)
	return json.Marshal(list)
}

func blobPath(d v1.Descriptor) string { return "blobs/" + d.Digest.Algorithm + "/" + d.Digest.Hex }

// readTree returns a tree's files in the order of their names.
func readTree(tree fs.FS) (files []file, err error) {
	err = fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() {
			files = append(files, file{name: name + "/", mode: 0o755})
			return nil
		}
		data, err := fs.ReadFile(tree, name)
		files = append(files, file{name: name, mode: 0o644, data: data})
		return err
	})
	return files, err
}
