package storetest

import "strings"

// Environment stands in for os.Getenv, with only some variables, each written as NAME=VALUE.
func Environment(variables ...string) func(string) string {
	return func(name string) string {
		for _, variable := range variables {
			if value, ok := strings.CutPrefix(variable, name+"="); ok {
				return value
			}
		}
		return ""
	}
}
