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

func addCodecFlag(root *cobra.Command) {
	root.PersistentFlags().Var(new(codecFlag), "codec", "where to seal and code: auto, cpu or gpu (default: as in the config)")
	_ = root.RegisterFlagCompletionFunc("codec", // which fails only for a flag that is not there
		cobra.FixedCompletions([]string{string(gpu.Auto), string(gpu.Never), string(gpu.Always)}, cobra.ShellCompDirectiveNoFileComp))
}

func chosenCodec(cmd *cobra.Command) gpu.Mode { return gpu.Mode(cmd.Flag("codec").Value.String()) }

func codecOption(cmd *cobra.Command) fta.OpenOption {
	return fta.WithCodec(chosenCodec(cmd), printWarning)
}

func printWarning(err error) { fmt.Fprintf(os.Stderr, "fta: warning: %s\n", escape(err.Error())) }
