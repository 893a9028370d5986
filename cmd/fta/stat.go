package main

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
)

func (a *app) statCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "stat PATH...",
		Short:             "Show all that is known of archived files",
		Args:              needs(1, "a path"),
		ValidArgsFunction: a.completeArchivePath(0),
	}
	opts := fta.ListOptions{Self: true, Margins: true}
	noGlobFlag(cmd, &opts.NoGlob)
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		who, gap := newOwners(), ""
		opts.Watch = a.problems()
		return archive.List(ctx, args, opts, func(info fta.Info) error {
			if a.json {
				return printJSON(a, newJSONInfo(info))
			}
			fmt.Fprint(a.out, gap)
			gap = "\n"
			a.printInfo(info, who)
			return nil
		})
	})
	return cmd
}

func (a *app) field(name, value string) { fmt.Fprintf(a.out, "%-10s %s\n", name+":", value) }

func (a *app) printInfo(info fta.Info, who owners) {
	a.field("path", quote(info.Path))
	a.field("type", string(info.Type))
	if info.Type == fta.TypeSymlink {
		a.field("target", quote(info.Target))
	}
	if info.Type == fta.TypeFile {
		a.field("size", fmt.Sprintf("%d (%s)", info.Size, size(info.Size)))
	}
	if info.DataSize < info.Size {
		a.field("data", fmt.Sprintf("%d (%s); the rest is holes", info.DataSize, size(info.DataSize)))
	}
	a.field("mode", fmt.Sprintf("%04o (%s)", info.Perm, modeString(info)))
	a.field("owner", fmt.Sprintf("%s (%d)", who.user(info.UID), info.UID))
	a.field("group", fmt.Sprintf("%s (%d)", who.group(info.GID), info.GID))
	a.field("modified", info.ModTime.Format(time.RFC3339Nano))
	if !info.Archived.IsZero() {
		a.field("archived", info.Archived.Format(time.RFC3339))
	}
	if m := info.Margin; m != nil && *m >= 0 {
		a.field("margin", fmt.Sprintf("%d (more shards that its weakest stripe can lose)", *m))
	} else if m != nil {
		a.field("margin", fmt.Sprintf("%d (too few sound shards are within reach; `fta verify` says whether it can be read)", *m))
	}
	if t := info.Terms; t.Bytes != 0 || t.Files != 0 {
		a.field("quota", fmt.Sprintf("%s bytes, %s files", orDash(t.Bytes != 0, fmt.Sprint(t.Bytes)), orDash(t.Files != 0, fmt.Sprint(t.Files))))
	}
	if ends := info.Terms.Ends; !ends.IsZero() {
		a.field("expires", ends.Format(time.RFC3339))
	}
	if info.HardLinked {
		a.field("links", "it had other names when it was stored")
	}
	if info.SHA256 != nil {
		a.field("sha256", hex.EncodeToString(info.SHA256))
	}
	for _, name := range slices.Sorted(maps.Keys(info.Xattrs)) {
		a.field("xattr", fmt.Sprintf("%s (%s)", quote(name), count(int64(len(info.Xattrs[name])), "byte", "bytes")))
	}
}

type jsonInfo struct {
	jsonPath
	Type         fta.FileType `json:"type"`
	Size         int64        `json:"size"`
	DataSize     int64        `json:"data_size"`
	Mode         string       `json:"mode"`
	UID          uint32       `json:"uid"`
	GID          uint32       `json:"gid"`
	MTime        string       `json:"mtime"`
	Archived     string       `json:"archived,omitempty"`
	Target       string       `json:"target,omitempty"`
	TargetBase64 []byte       `json:"target_base64,omitempty"`
	HardLinked   bool         `json:"hard_linked,omitempty"`
	SHA256       string       `json:"sha256,omitempty"`
	Margin       *int         `json:"margin,omitempty"`
	Xattrs       []jsonXattr  `json:"xattrs,omitempty"`
	jsonTerms
	TrashID string    `json:"trash_id,omitempty"`
	Removed time.Time `json:"removed,omitzero"`
	Expires time.Time `json:"kept_until,omitzero"`
}

type jsonXattr struct {
	Name        string `json:"name"`
	NameBase64  []byte `json:"name_base64,omitempty"`
	ValueBase64 []byte `json:"value_base64"`
}

func newJSONInfo(info fta.Info) jsonInfo {
	j := jsonInfo{
		jsonPath: newJSONPath(info.Path), Type: info.Type, Size: info.Size, DataSize: info.DataSize,
		Mode: fmt.Sprintf("%04o", info.Perm), UID: info.UID, GID: info.GID, MTime: info.ModTime.UTC().Format(time.RFC3339Nano),
		Target: info.Target, TargetBase64: bytesUnlessUTF8(info.Target), HardLinked: info.HardLinked, SHA256: hex.EncodeToString(info.SHA256),
		Margin: info.Margin, jsonTerms: newJSONTerms(info.Terms),
	}
	if !info.Archived.IsZero() {
		j.Archived = info.Archived.UTC().Format(time.RFC3339)
	}
	for _, name := range slices.Sorted(maps.Keys(info.Xattrs)) {
		j.Xattrs = append(j.Xattrs, jsonXattr{name, bytesUnlessUTF8(name), append([]byte{}, info.Xattrs[name]...)})
	}
	return j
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
