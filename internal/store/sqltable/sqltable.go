// Package sqltable is the embedded store.Table: one SQLite database, shared by the processes of one host.
package sqltable

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/mattn/go-sqlite3"
	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/host/posix"
	"nlda/internal/store"
)

const (
	fileName = "catalog.db"
	schema   = `CREATE TABLE kv (part TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL,
		PRIMARY KEY (part, key)) WITHOUT ROWID`
	// The write-ahead log lets readers run beside a writer, and FULL syncs it at each commit. SQLite's own wait for
	// a lock cannot be cancelled, so it is kept short and retried.
	options = "_journal_mode=WAL&_synchronous=FULL&_txlock=immediate&_busy_timeout=100&_cache_size=-16384"
	// maxConnections bounds memory, since each connection has its own page cache.
	maxConnections = 3
	rowsPerInsert  = 100
	// maxPageBytes ends a Scan early when values are large.
	maxPageBytes = 4 << 20
)

const driverName = "nlda-catalog"

// SQLite needs its write-ahead log and the log's index even to read, and by default removes both files on closing. The
// driver keeps them, so that files can be recalled when the catalog's disk is full or read-only.
func init() {
	sql.Register(driverName, &sqlite3.SQLiteDriver{ConnectHook: func(conn *sqlite3.SQLiteConn) error {
		if _, err := conn.Exec("PRAGMA journal_size_limit = 67108864", nil); err != nil {
			return err
		}
		return conn.SetFileControlInt("main", sqlite3.SQLITE_FCNTL_PERSIST_WAL, 1)
	}})
}

// Table implements store.Table.
type Table struct {
	db      *sql.DB
	path    string
	timeout time.Duration
	file    fs.FileInfo // the file that was at path when the table was opened
}

// Create makes and opens an empty table in dir, which must not hold one.
func Create(dir string, timeout time.Duration) (*Table, error) {
	if err := posix.Self.MkdirAllSync(dir); err != nil {
		return nil, err
	}
	if err := posix.WriteNewFile(filepath.Join(dir, fileName), nil, 0o666); err != nil {
		return nil, err
	}
	t, err := Open(dir, timeout)
	if err == nil {
		err = t.retry(context.Background(), func(ctx context.Context) error {
			_, err := t.db.ExecContext(ctx, schema)
			return err
		})
		if err == nil {
			return t, nil
		}
		err = errors.Join(err, t.Close())
	}
	Remove(dir)
	return nil, err
}

// Remove undoes Create, as far as it can.
func Remove(dir string) {
	for _, suffix := range []string{"-wal", "-shm", ""} {
		_ = os.Remove(filepath.Join(dir, fileName+suffix))
	}
}

// Open opens the table in dir. An operation waits no longer than timeout for other processes.
func Open(dir string, timeout time.Duration) (*Table, error) {
	path, err := filepath.Abs(filepath.Join(dir, fileName))
	if err != nil {
		return nil, err
	}
	// SQLite says only that it cannot open a file, so check access first to get the reason. The check must not open the
	// file, because closing it again would drop the locks that this process holds on it.
	if err := unix.Faccessat(unix.AT_FDCWD, path, unix.R_OK, unix.AT_EACCESS); err != nil {
		err = &fs.PathError{Op: "open the catalog", Path: path, Err: err}
		if errors.Is(err, os.ErrPermission) {
			err = fault.Mark(fault.Denied, err)
		}
		return nil, err
	}
	if posix.IsShared(path) {
		return nil, fault.Errorf(fault.Invalid, "the catalog %s is on a network file system, where two hosts could corrupt it: keep it on a local one", path)
	}
	file, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	dsn := url.URL{Scheme: "file", Path: path, RawQuery: "mode=rw&" + options}
	db, err := sql.Open(driverName, dsn.String())
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(maxConnections)
	db.SetMaxIdleConns(maxConnections)
	return &Table{db, path, timeout, file}, nil
}

// Close implements store.Table.
func (t *Table) Close() error { return t.db.Close() }

// retry runs op, and repeats it while another process holds the lock. It checks ctx only between tries: statements are
// short, and making them cancellable would cost the driver a goroutine for each row.
func (t *Table) retry(ctx context.Context, op func(context.Context) error) error {
	for deadline := time.Now().Add(t.timeout); ; time.Sleep(time.Millisecond) {
		if err := ctx.Err(); err != nil {
			return err
		}
		// Fail if the file has been replaced. Open connections would go on using the old file, while new ones used the new
		// file.
		if now, err := os.Stat(t.path); errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(now, t.file) {
			return fmt.Errorf("catalog %s: %w", t.path, store.ErrReplaced)
		}
		err := op(context.WithoutCancel(ctx))
		if err == nil {
			return nil
		}
		var cause sqlite3.Error
		errors.As(err, &cause)
		switch {
		case cause.Code == sqlite3.ErrBusy || cause.Code == sqlite3.ErrProtocol:
			if time.Now().Before(deadline) {
				continue
			}
			err = fault.Errorf(fault.Unavailable, "another process has held its lock for %s", t.timeout)
		case cause.Code == sqlite3.ErrFull || posix.IsFull(cause.SystemErrno):
			err = fmt.Errorf("%w (%w)", store.ErrFull, err)
		case cause.Code == sqlite3.ErrCorrupt || cause.Code == sqlite3.ErrNotADB:
			err = fault.Mark(fault.Lost, err)
		case cause.Code == sqlite3.ErrReadonly || cause.Code == sqlite3.ErrPerm:
			err = fault.Mark(fault.Denied, err)
		}
		return fmt.Errorf("catalog %s: %w", t.path, err)
	}
}

// query runs a statement that selects keys and values.
func (t *Table) query(ctx context.Context, maxBytes int, query string, args ...any) (found []store.Row, err error) {
	err = t.retry(ctx, func(ctx context.Context) error {
		found = nil
		rows, err := t.db.QueryContext(ctx, query, args...)
		if err != nil {
			return err
		}
		defer rows.Close()
		for size := 0; size < maxBytes && rows.Next(); {
			var row store.Row
			if err := rows.Scan(&row.Key, &row.Value); err != nil {
				return err
			}
			found = append(found, row)
			size += len(row.Value)
		}
		return rows.Err()
	})
	return found, err
}

// Get implements store.Table.
func (t *Table) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	if len(keys) == 0 || len(keys) > store.MaxRows {
		return nil, fmt.Errorf("a look-up takes 1 to %d keys, not %d", store.MaxRows, len(keys))
	}
	args := append(make([]any, 0, 1+len(keys)), partition)
	for _, key := range keys {
		args = append(args, key)
	}
	rows, err := t.query(ctx, math.MaxInt,
		"SELECT key, value FROM kv WHERE part = ? AND key IN ("+repeat("?", len(keys))+") ORDER BY key", args...)
	if err != nil {
		return nil, err
	}
	values := make([][]byte, len(keys))
	for i, key := range keys {
		if at, ok := slices.BinarySearchFunc(rows, key, func(r store.Row, k []byte) int { return bytes.Compare(r.Key, k) }); ok {
			values[i] = rows[at].Value
		}
	}
	return values, nil
}

// Scan implements store.Table.
func (t *Table) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	query, args := "SELECT key, value FROM kv WHERE part = ?", []any{partition}
	if len(from) > 0 {
		query, args = query+" AND key >= ?", append(args, from)
	}
	if to != nil {
		query, args = query+" AND key < ?", append(args, to)
	}
	return t.query(ctx, maxPageBytes, query+" ORDER BY key LIMIT ?", append(args, store.MaxRows)...)
}

// Partitions implements store.Table.
func (t *Table) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		// One seek for each partition; DISTINCT would visit every row.
		for compare, last := ">=", prefix; ; compare = ">" {
			rows, err := t.query(ctx, maxPageBytes, "SELECT part, key FROM kv WHERE part "+compare+" ? ORDER BY part LIMIT 1", last)
			if err != nil {
				yield("", err)
			}
			if err != nil || len(rows) == 0 {
				return
			}
			last = string(rows[0].Key)
			if !strings.HasPrefix(last, prefix) || !yield(last, nil) {
				return
			}
		}
	}
}

// Apply implements store.Table. All batches share one transaction, and so one sync.
func (t *Table) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	applied := make([]bool, len(batches))
	err := t.retry(ctx, func(ctx context.Context) error {
		tx, err := t.db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		w := writer{tx, map[string]*sql.Stmt{}}
		for i, batch := range batches {
			applied[i], err = w.apply(ctx, batch)
			if err != nil {
				_ = tx.Rollback() // it fails only if SQLite has rolled back already
				return err
			}
		}
		return tx.Commit()
	})
	if err != nil {
		return nil, err
	}
	return applied, nil
}

// writer is a transaction and its prepared statements, which end with it.
type writer struct {
	tx       *sql.Tx
	prepared map[string]*sql.Stmt
}

func (w writer) prepare(ctx context.Context, query string) (stmt *sql.Stmt, err error) {
	if w.prepared[query] == nil {
		w.prepared[query], err = w.tx.PrepareContext(ctx, query)
	}
	return w.prepared[query], err
}

func (w writer) exec(ctx context.Context, query string, args ...any) error {
	stmt, err := w.prepare(ctx, query)
	if err == nil {
		_, err = stmt.ExecContext(ctx, args...)
	}
	return err
}

func (w writer) apply(ctx context.Context, b store.Batch) (bool, error) {
	for _, want := range b.If {
		stmt, err := w.prepare(ctx, "SELECT value FROM kv WHERE part = ? AND key = ?")
		if err != nil {
			return false, err
		}
		var value []byte
		if err := stmt.QueryRowContext(ctx, b.Partition, want.Key).Scan(&value); err != nil && !errors.Is(err, sql.ErrNoRows) {
			return false, err
		}
		if !bytes.Equal(value, want.Value) {
			return false, nil
		}
	}
	// In key order, each page of the tree is visited once.
	rows := slices.Clone(b.Set)
	slices.SortFunc(rows, func(a, b store.Row) int { return bytes.Compare(a.Key, b.Key) })
	for chunk := range slices.Chunk(rows, rowsPerInsert) {
		args := append(make([]any, 0, 1+2*len(chunk)), b.Partition)
		for _, row := range chunk {
			if len(row.Value) > 0 {
				args = append(args, row.Key, row.Value)
			} else if err := w.exec(ctx, "DELETE FROM kv WHERE part = ? AND key = ?", b.Partition, row.Key); err != nil {
				return false, err
			}
		}
		if n := len(args) / 2; n > 0 {
			if err := w.exec(ctx, "INSERT OR REPLACE INTO kv VALUES "+repeat("(?1,?,?)", n), args...); err != nil {
				return false, err
			}
		}
	}
	return true, nil
}

func repeat(placeholder string, n int) string {
	return strings.Repeat(","+placeholder, n)[1:]
}
