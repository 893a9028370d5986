package catalog

import (
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/piecelist"
	"nlda/internal/catalog/stripetable"
)

// The types, constants and functions of the packages below that nearly every caller of a Catalog needs. They are documented there.

//nolint:revive // each type is documented in package format
type (
	ID             = format.ID
	Version        = format.Version
	Tag            = format.Tag
	JobID          = format.JobID
	Time           = format.Time
	Stamp          = format.Stamp
	Entry          = format.Entry
	Terms          = format.Terms
	Given          = format.Given
	Progress       = format.Progress
	Item           = format.Item
	Extent         = format.Extent
	Piece          = format.Piece
	Recovery       = format.Recovery
	Trailer        = format.Trailer
	SnapshotRecord = format.SnapshotRecord
	Position       = format.Position
	Revision       = format.Revision
)

// From package format.
const (
	MaxName     = format.MaxName
	MaxDepth    = format.MaxDepth
	MaxXattrs   = format.MaxXattrs
	MaxExtents  = format.MaxExtents
	MaxInline   = format.MaxInline
	SystemPath  = format.SystemPath
	FooterSize  = format.FooterSize
	ExtentBound = format.ExtentBound
)

// From package format.
var (
	RootID         = format.RootID
	SystemID       = format.SystemID
	NewID          = format.NewID
	DerivedID      = format.DerivedID
	NewJobID       = format.NewJobID
	ParseJobID     = format.ParseJobID
	FirstVersion   = format.FirstVersion
	TimeOf         = format.TimeOf
	CheckName      = format.CheckName
	UnmarshalEntry = format.UnmarshalEntry
	UnmarshalItem  = format.UnmarshalItem
	UnmarshalPiece = format.UnmarshalPiece
	RecoveryBound  = format.RecoveryBound
	ParseFooter    = format.ParseFooter
	FooterPosition = format.FooterPosition
	ParseRecords   = format.ParseRecords
	ReadSnapshot   = format.ReadSnapshot
	PositionOf     = format.PositionOf
	ParseRevision  = format.ParseRevision
)

//nolint:revive // each type is documented in its own package
type (
	Stripe    = stripetable.Stripe
	Shard     = stripetable.Shard
	BadStripe = stripetable.BadStripe
	Listed    = piecelist.Listed
)

// The states of a stripe.
const (
	Writing   = stripetable.Writing
	Live      = stripetable.Live
	Condemned = stripetable.Condemned
	Dead      = stripetable.Dead
)

// From packages stripetable and keystate.
var (
	ErrChanged   = stripetable.ErrChanged
	ErrNoStripe  = stripetable.ErrNoStripe
	IsBadStripe  = stripetable.IsBadStripe
	CheckKeyring = keystate.CheckKeyring
)
