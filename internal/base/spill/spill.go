// Package spill has a sorter, a map and a pipe that use a bounded amount of memory, however much is put in them. Beyond the bound
// they use an unnamed file in TMPDIR, so nothing is left behind after a crash. For the sorter and the map that is a private SQLite
// database, and they are not safe for concurrent use.
package spill

import (
	"context"
	"database/sql"
	"fmt"

	_ "github.com/mattn/go-sqlite3" // the driver
)

// rowOverhead is roughly what a row costs in memory besides its bytes.
const rowOverhead = 80

// scratch is a database that lives as long as its one transaction.
type scratch struct {
	db     *sql.DB
	tx     *sql.Tx
	insert *sql.Stmt
}

func newScratch(schema string) (*scratch, error) {
	db, err := sql.Open("sqlite3", "file:?_journal_mode=OFF&_synchronous=OFF&_cache_size=-16384")
	if err != nil {
		return nil, explain(err)
	}
	ctx, s := context.Background(), &scratch{db: db}
	s.tx, err = db.BeginTx(ctx, nil)
	if err == nil {
		_, err = s.tx.ExecContext(ctx, schema)
	}
	if err == nil {
		s.insert, err = s.tx.PrepareContext(ctx, "INSERT OR REPLACE INTO kv VALUES (?, ?)")
	}
	if err != nil {
		s.close()
		return nil, explain(err)
	}
	return s, nil
}

func (s *scratch) add(key, value []byte) error {
	_, err := s.insert.ExecContext(context.Background(), key, value)
	return explain(err)
}

// close throws the database away, so no error matters.
func (s *scratch) close() {
	if s == nil {
		return
	}
	if s.tx != nil {
		_ = s.tx.Rollback()
	}
	_ = s.db.Close()
}

func explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("scratch space (set TMPDIR to move it): %w", err)
}
