package mountcmd

import (
	"slices"
	"strings"

	"nlda/internal/service/mount"
)

// idleOptions are the general options of mount that mean nothing here, or that mount has already acted on. It adds rw, dev and suid
// unasked, but the archive is never any of those.
var idleOptions = strings.Fields(`defaults ro rw dev nodev suid nosuid exec auto noauto user users nouser owner group _netdev nofail
	atime noatime relatime strictatime nodiratime async sync default_permissions comment`)

// FromFstab translates the command line with which mount runs a FUSE program, `fta:PATH DIR -o OPTIONS`, to one for `fta mount`. Each
// option is the flag of the same name. It returns any other command line as it is.
func FromFstab(args []string) []string {
	if len(args) < 2 || !strings.HasPrefix(args[0], mount.SourcePrefix) {
		return args
	}
	translated := []string{"mount", "--background", "--path=" + strings.TrimPrefix(args[0], mount.SourcePrefix)}
	for _, options := range args[2:] {
		for option := range strings.SplitSeq(options, ",") {
			name, _, _ := strings.Cut(option, "=")
			if name != "" && name != "-o" && !slices.Contains(idleOptions, name) && !strings.HasPrefix(strings.ToLower(name), "x-") {
				translated = append(translated, "--"+strings.ReplaceAll(name, "_", "-")+option[len(name):])
			}
		}
	}
	return append(translated, "--", args[1])
}
