package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/gpu"
)

// codecFlag is empty until it is given.
type codecFlag gpu.Mode

func (f *codecFlag) String() string { return string(*f) }
func (*codecFlag) Type() string     { return "CODEC" }

func (f *codecFlag) Set(text string) error {
	*f = codecFlag(text)
	return gpu.Mode(text).Validate()
}

func (a *app) addCodecFlag(root *cobra.Command) {
	root.PersistentFlags().Var(&a.codec, "codec", "where to seal and code: auto, cpu or gpu (default: as in the config)")
	_ = root.RegisterFlagCompletionFunc("codec", // which fails only for a flag that is not there
		cobra.FixedCompletions([]string{string(gpu.Auto), string(gpu.Never), string(gpu.Always)}, cobra.ShellCompDirectiveNoFileComp))
}

func (a *app) codecOption() fta.OpenOption { return fta.WithCodec(gpu.Mode(a.codec), printWarning) }

func printWarning(err error) { fmt.Fprintf(os.Stderr, "fta: warning: %s\n", escape(err.Error())) }
