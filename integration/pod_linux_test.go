package integration

import (
	"encoding/json"
	"errors"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// This file does a kubelet's part for the example manifests, so that their own arguments, variables and
// mounts are what runs.

// oddUser takes the place of the manifests' user. No image has a name for it.
const oddUser = 1000740021

type podSpec struct {
	SecurityContext            struct{ FSGroup int }
	InitContainers, Containers []podContainer
}

type podContainer struct {
	Name, Image   string
	Command, Args []string
	Env           []struct {
		Name, Value string
		ValueFrom   *struct{}
	}
	EnvFrom        []struct{}
	VolumeMounts   []struct{ Name, MountPath string }
	ReadinessProbe struct{ Exec struct{ Command []string } }
}

// pod is one pod of an example's workload, with new volumes.
type pod struct {
	*sandbox
	spec    podSpec
	volumes map[string]string
	// settings are what the ConfigMap and the Secret named tidemark hold.
	settings []string
}

// repositorySettings name the lab's repository for a container. The lease is short, for the tests' sake.
func repositorySettings(l *harness.Lab) []string {
	return append(harness.AWSEnv("http://"+storeInside), "TIDEMARK_REPO="+l.Repo, "TIDEMARK_LEASE_TTL=3s")
}

func newPod(t *testing.T, l *harness.Lab, example string, settings ...string) *pod {
	t.Helper()
	manifests := readManifests(t, example)
	var template struct{ Spec podSpec }
	harness.Check(t, json.Unmarshal(manifests[len(manifests)-1].Spec.Template, &template))
	return &pod{sandbox: newSandbox(t, l), spec: template.Spec, volumes: map[string]string{}, settings: append(repositorySettings(l), settings...)}
}

// volume returns a volume's directory. A new one is as a fresh file system is under an fsGroup.
func (p *pod) volume(name string) string {
	if p.volumes[name] == "" {
		dir := p.lab.Path(name)
		harness.Check(p.t, errors.Join(os.Mkdir(dir, 0o755), os.Mkdir(dir+"/lost+found", 0o700)))
		p.volumes[name] = dir
		p.applyGroup(name)
	}
	return p.volumes[name]
}

// applyGroup opens all of a volume to the fsGroup, as a kubelet may at each mount.
func (p *pod) applyGroup(name string) {
	distRun(p.t, "", "sh", "-c", `chgrp -R "$1" "$0" && chmod -R g+rwX "$0" && find "$0" -type d -exec chmod g+s {} +`, p.volumes[name], strconv.Itoa(p.spec.SecurityContext.FSGroup))
}

func (p *pod) pgdata() string { return p.volume("data") + "/pgdata" }

func (p *pod) find(name string) podContainer {
	all := slices.Concat(p.spec.InitContainers, p.spec.Containers)
	at := slices.IndexFunc(all, func(c podContainer) bool { return c.Name == name })
	if at < 0 {
		p.t.Fatalf("the pod has no container %s", name)
	}
	return all[at]
}

// container returns what a runtime would be asked to run.
func (p *pod) container(name string) container {
	spec := p.find(name)
	c := container{image: path.Base(spec.Image), entrypoint: spec.Command, args: slices.Clone(spec.Args),
		uid: oddUser, groups: []int{p.spec.SecurityContext.FSGroup}, volumes: map[string]string{}}
	if len(spec.EnvFrom) > 0 {
		c.env = slices.Clone(p.settings)
	}
	for _, v := range spec.Env {
		if v.ValueFrom != nil {
			v.Value = serverPassword
		}
		c.env = append(c.env, v.Name+"="+v.Value)
		for i := range c.args {
			c.args[i] = strings.ReplaceAll(c.args[i], "$("+v.Name+")", v.Value)
		}
	}
	for _, m := range spec.VolumeMounts {
		c.volumes[m.MountPath] = p.volume(m.Name)
	}
	return c
}

// run starts a container, with more variables.
func (p *pod) run(name string, env ...string) *running {
	p.t.Helper()
	c := p.container(name)
	c.env = append(c.env, env...)
	return p.start(c)
}

// ready starts a container, and waits until its readiness probe passes.
func (p *pod) ready(name string, env ...string) *running {
	p.t.Helper()
	r := p.run(name, env...)
	r.await("the probe of "+name, func() bool {
		_, err := r.exec(p.find(name).ReadinessProbe.Exec.Command...)
		return err == nil
	})
	return r
}
