package jsonout

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"time"
	"unicode/utf8"

	"nlda/fta"
)

// PathFields holds a path. A JSON string cannot hold every name: if the path is not UTF-8, "path" has replacement characters and
// "path_base64" has the exact bytes.
type PathFields struct {
	Path       string `json:"path"`
	PathBase64 []byte `json:"path_base64,omitempty"`
}

// NewPathFields converts a path.
func NewPathFields(path string) PathFields { return PathFields{path, bytesUnlessUTF8(path)} }

// bytesUnlessUTF8 returns the value of a field that ends in _base64: the bytes of s, or nil if s is valid UTF-8.
func bytesUnlessUTF8(s string) []byte {
	if utf8.ValidString(s) {
		return nil
	}
	return []byte(s)
}

// Info describes a file, for ls, find and stat.
type Info struct {
	PathFields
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
	Xattrs       []Xattr      `json:"xattrs,omitempty"`
	Limits
	TrashID string    `json:"trash_id,omitempty"`
	Removed time.Time `json:"removed,omitzero"`
	Expires time.Time `json:"kept_until,omitzero"`
}

// Xattr is an extended attribute.
type Xattr struct {
	Name        string `json:"name"`
	NameBase64  []byte `json:"name_base64,omitempty"`
	ValueBase64 []byte `json:"value_base64"`
}

// NewInfo converts the description of a file.
func NewInfo(info fta.Info) Info {
	j := Info{
		PathFields: NewPathFields(info.Path), Type: info.Type, Size: info.Size, DataSize: info.DataSize,
		Mode: fmt.Sprintf("%04o", info.Perm), UID: info.UID, GID: info.GID, MTime: info.ModTime.UTC().Format(time.RFC3339Nano),
		Target: info.Target, TargetBase64: bytesUnlessUTF8(info.Target), HardLinked: info.HardLinked, SHA256: hex.EncodeToString(info.SHA256),
		Margin: info.Margin, Limits: NewLimits(info.Terms),
	}
	if !info.Archived.IsZero() {
		j.Archived = info.Archived.UTC().Format(time.RFC3339)
	}
	for _, name := range slices.Sorted(maps.Keys(info.Xattrs)) {
		j.Xattrs = append(j.Xattrs, Xattr{name, bytesUnlessUTF8(name), append([]byte{}, info.Xattrs[name]...)})
	}
	return j
}

// Usage is the size of a tree, for du.
type Usage struct {
	PathFields
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Size        int64 `json:"size"`
	DataSize    int64 `json:"data_size"`
}

// NewUsage converts the size of a tree.
func NewUsage(u fta.Usage) Usage {
	return Usage{NewPathFields(u.Path), u.Files, u.Dirs, u.Size, u.DataSize}
}

// Share is the part of a tree that one owner, group or span of ages has, for `du --by`. It has the fields of only one of those.
type Share struct {
	Usage
	UID   *uint32 `json:"uid,omitempty"`
	Owner string  `json:"owner,omitempty"`
	GID   *uint32 `json:"gid,omitempty"`
	Group string  `json:"group,omitempty"`
	Age   string  `json:"age,omitempty"`
}

// Limits has the quotas and the lifetime of a directory.
type Limits struct {
	MaxBytes int64     `json:"max_bytes,omitzero"`
	MaxFiles int64     `json:"max_files,omitzero"`
	Ends     time.Time `json:"expires,omitzero"`
}

// NewLimits converts a directory's quotas and lifetime.
func NewLimits(t fta.Terms) Limits { return Limits{t.Bytes, t.Files, t.Ends.UTC()} }

// Quota is an element of the output of `admin quota list`.
type Quota struct {
	Usage
	Limits
}

// UserQuota is an element of the output of `quota`. It lacks Files and Size if the directory was not counted.
type UserQuota struct {
	PathFields
	Files *int64 `json:"files,omitempty"`
	Size  *int64 `json:"size,omitempty"`
	Limits
}

// Sum is an element of the output of sum.
type Sum struct {
	PathFields
	Name       string `json:"name"`
	NameBase64 []byte `json:"name_base64,omitempty"`
	SHA256     string `json:"sha256"`
}

// NewSum converts a file's sum.
func NewSum(s fta.Sum) Sum {
	return Sum{NewPathFields(s.Path), s.Name, bytesUnlessUTF8(s.Name), hex.EncodeToString(s.SHA256[:])}
}
