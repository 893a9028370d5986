package archivetest

import (
	"testing"

	"nlda/internal/store"
	"nlda/internal/store/storetest"
)

func TestTheTableInMemoryConforms(t *testing.T) {
	storetest.Table(t, func(*testing.T) func() store.Table {
		rows := new(memRows).clone()
		return func() store.Table { return &memTable{rows: rows} }
	})
}
