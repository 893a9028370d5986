package usercmd

import (
	"context"
	"encoding/hex"
	"fmt"
	"maps"
	"os/user"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
)

func statCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "stat PATH...",
		Short:             "Show all that is known of archived files",
		Args:              app.NeedsArgs(1, "a path"),
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	opts := fta.ListOptions{Self: true, Margins: true}
	app.AddNoGlobFlag(cmd, &opts.NoGlob)
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		who, gap := newOwners(), ""
		opts.Watch = a.WatchProblems()
		return archive.List(ctx, args, opts, func(info fta.Info) error {
			if a.JSON {
				return jsonout.Print(a.Out, jsonout.NewInfo(info))
			}
			fmt.Fprint(a.Out, gap)
			gap = "\n"
			printInfo(a, info, who)
			return nil
		})
	})
	return cmd
}

func printInfo(a *app.App, info fta.Info, who owners) {
	a.PrintField("path", display.Quote(info.Path))
	a.PrintField("type", string(info.Type))
	if info.Type == fta.TypeSymlink {
		a.PrintField("target", display.Quote(info.Target))
	}
	if info.Type == fta.TypeFile {
		a.PrintField("size", fmt.Sprintf("%d (%s)", info.Size, display.Size(info.Size)))
	}
	if info.DataSize < info.Size {
		a.PrintField("data", fmt.Sprintf("%d (%s); the rest is holes", info.DataSize, display.Size(info.DataSize)))
	}
	a.PrintField("mode", fmt.Sprintf("%04o (%s)", info.Perm, modeString(info)))
	a.PrintField("owner", fmt.Sprintf("%s (%d)", who.user(info.UID), info.UID))
	a.PrintField("group", fmt.Sprintf("%s (%d)", who.group(info.GID), info.GID))
	a.PrintField("modified", info.ModTime.Format(time.RFC3339Nano))
	if !info.Archived.IsZero() {
		a.PrintField("archived", info.Archived.Format(time.RFC3339))
	}
	if m := info.Margin; m != nil && *m >= 0 {
		a.PrintField("margin", fmt.Sprintf("%d (more shards that its weakest stripe can lose)", *m))
	} else if m != nil {
		a.PrintField("margin", fmt.Sprintf("%d (too few sound shards are within reach; `fta verify` says whether it can be read)", *m))
	}
	if t := info.Terms; t.Bytes != 0 || t.Files != 0 {
		a.PrintField("quota", fmt.Sprintf("%s bytes, %s files", display.OrDash(t.Bytes != 0, fmt.Sprint(t.Bytes)), display.OrDash(t.Files != 0, fmt.Sprint(t.Files))))
	}
	if ends := info.Terms.Ends; !ends.IsZero() {
		a.PrintField("expires", ends.Format(time.RFC3339))
	}
	if info.HardLinked {
		a.PrintField("links", "it had other names when it was stored")
	}
	if info.SHA256 != nil {
		a.PrintField("sha256", hex.EncodeToString(info.SHA256))
	}
	for _, name := range slices.Sorted(maps.Keys(info.Xattrs)) {
		a.PrintField("xattr", fmt.Sprintf("%s (%s)", display.Quote(name), display.Count(int64(len(info.Xattrs[name])), "byte", "bytes")))
	}
}

// modeString spells a mode as ls does.
func modeString(info fta.Info) string {
	mode := []byte("-rwxrwxrwx")
	if i := slices.Index([]fta.FileType{fta.TypeDir, fta.TypeSymlink, fta.TypeFIFO}, info.Type); i >= 0 {
		mode[0] = "dlp"[i]
	}
	for bit := range 9 {
		if info.Perm&(1<<bit) == 0 {
			mode[9-bit] = '-'
		}
	}
	for i, letters := range []string{"sS", "sS", "tT"} {
		if at := 3 + 3*i; info.Perm&(0o4000>>i) != 0 && mode[at] == 'x' {
			mode[at] = letters[0]
		} else if info.Perm&(0o4000>>i) != 0 {
			mode[at] = letters[1]
		}
	}
	return string(mode)
}

// owners names users and groups, and asks the system about each only once.
type owners struct{ users, groups map[uint32]string }

func newOwners() owners { return owners{map[uint32]string{}, map[uint32]string{}} }

func (o owners) user(id uint32) string {
	if o.users[id] == "" {
		o.users[id] = strconv.FormatUint(uint64(id), 10)
		if u, err := user.LookupId(o.users[id]); err == nil {
			o.users[id] = u.Username
		}
	}
	return o.users[id]
}

func (o owners) group(id uint32) string {
	if o.groups[id] == "" {
		o.groups[id] = strconv.FormatUint(uint64(id), 10)
		if g, err := user.LookupGroupId(o.groups[id]); err == nil {
			o.groups[id] = g.Name
		}
	}
	return o.groups[id]
}
