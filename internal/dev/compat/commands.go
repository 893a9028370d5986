package compat

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Commands describes a command and all below it, each with the flags that it takes, inherited or not.
func Commands(root *cobra.Command) Surface {
	s := Surface{}
	s.addCommand(root)
	return s
}

func (s Surface) addCommand(cmd *cobra.Command) {
	owner := cmd.CommandPath()
	var required []string
	add := func(flag *pflag.Flag) {
		description := fmt.Sprintf("%s, by default %q", flag.Value.Type(), flag.DefValue)
		if flag.NoOptDefVal != "" {
			description += fmt.Sprintf(", alone %q", flag.NoOptDefVal)
		}
		s.Add(owner, "flag --"+flag.Name, description)
		if flag.Shorthand != "" {
			s.Add(owner, "flag -"+flag.Shorthand, "--"+flag.Name)
		}
		if flag.Annotations[cobra.BashCompOneRequiredFlag] != nil {
			required = append(required, flag.Name)
		}
	}
	cmd.InheritedFlags().VisitAll(add)
	cmd.LocalFlags().VisitAll(add)
	s.Add(owner, "required flags", "{"+strings.Join(required, " ")+"}")
	for _, alias := range cmd.Aliases {
		s.Add(owner, "alias "+alias, "accepted")
	}
	for _, below := range cmd.Commands() {
		s.addCommand(below)
	}
}
