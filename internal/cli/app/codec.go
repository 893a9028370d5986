package app

import (
	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/gpu"
	"nlda/internal/cli/exit"
)

// ErrCodecThroughDaemon refuses --codec in a command that goes through a daemon.
var ErrCodecThroughDaemon = exit.UsageError("a daemon chooses its own codec: --codec goes with `fta serve`")

// codecFlag is the value of --codec. It is empty if the flag was not given.
type codecFlag gpu.Mode

func (f *codecFlag) String() string { return string(*f) }
func (*codecFlag) Type() string     { return "CODEC" }

func (f *codecFlag) Set(text string) error {
	*f = codecFlag(text)
	return gpu.Mode(text).Validate()
}

func (a *App) addCodecFlag(root *cobra.Command) {
	root.PersistentFlags().Var(&a.codec, "codec", "where to seal and code: auto, cpu or gpu (default: as in the config)")
	_ = root.RegisterFlagCompletionFunc("codec", // which fails only for a flag that is not there
		cobra.FixedCompletions([]string{string(gpu.Auto), string(gpu.Never), string(gpu.Always)}, cobra.ShellCompDirectiveNoFileComp))
}

func (a *App) codecOption() fta.OpenOption { return fta.WithCodec(gpu.Mode(a.codec), PrintWarning) }

// Codec returns the value of --codec, which is empty if the flag was not given.
func (a *App) Codec() gpu.Mode { return gpu.Mode(a.codec) }
