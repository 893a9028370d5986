package storetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nlda/internal/base/parallel"
	"nlda/internal/store"
)

type tableCase struct {
	*testing.T
	// Two handles on one table, as two processes would have.
	tables [2]store.Table
}

// Table runs the suite. For each case, fixture makes an empty table and returns a function that opens a handle on it.
func Table(t *testing.T, fixture func(*testing.T) (open func() store.Table)) {
	for name, run := range map[string]func(tableCase){
		"Model": tableCase.model, "Paging": tableCase.paging, "Races": tableCase.races, "Limits": tableCase.limits,
	} {
		t.Run(name, func(t *testing.T) {
			c, open := tableCase{T: t}, fixture(t)
			for i := range c.tables {
				c.tables[i] = open()
				t.Cleanup(func() { must(t, c.tables[i].Close()) })
			}
			run(c)
		})
	}
}

func (c tableCase) rows(partition string, from, to []byte) (rows []string) {
	for row, err := range store.Rows(c.Context(), c.tables[1], partition, from, to) {
		must(c.T, err)
		rows = append(rows, string(row.Key)+"="+string(row.Value))
	}
	return rows
}

// model compares random conditional batches, look-ups and scans with a map.
func (c tableCase) model() {
	rng := rand.New(rand.NewPCG(1, 2))
	keys := []string{"\x00", "\x00\x00", "\x00a", "A", "a", "a\x00", "a\x00b", "a\xff", "b", "\x80", "\xff", "\xff\xff"}
	partitions := []string{"d/a/", "d/a/0", "d/b/", "s/1", "s/10"}
	model := map[string]map[string]string{}
	for _, p := range partitions {
		model[p] = map[string]string{}
	}
	orNil := func(s string) []byte { return append([]byte(nil), s...) }
	for step := range 300 {
		var batches []store.Batch
		var want []bool
		for _, p := range rng.Perm(len(partitions))[:1+rng.IntN(3)] {
			b, holds, rows := store.Batch{Partition: partitions[p]}, true, model[partitions[p]]
			for _, k := range rng.Perm(len(keys))[:rng.IntN(3)] {
				value := []string{rows[keys[k]], rows[keys[k]], rows[keys[k]], "", rows[keys[k]] + "\x00"}[rng.IntN(5)]
				b.If, holds = append(b.If, store.Row{Key: []byte(keys[k]), Value: orNil(value)}), holds && value == rows[keys[k]]
			}
			for _, k := range rng.Perm(len(keys))[:rng.IntN(len(keys))] {
				value := []string{"", "", fmt.Sprint("\x00\xff", step)}[rng.IntN(3)]
				b.Set = append(b.Set, store.Row{Key: []byte(keys[k]), Value: orNil(value)})
				if holds {
					rows[keys[k]] = value
				}
			}
			maps.DeleteFunc(rows, func(_, value string) bool { return value == "" })
			batches, want = append(batches, b), append(want, holds)
		}
		if applied, err := c.tables[step%2].Apply(c.Context(), batches...); err != nil || !slices.Equal(applied, want) {
			c.Fatalf("step %d: Apply(%q) = %v, %v; want %v", step, batches, applied, err, want)
		}

		p := partitions[rng.IntN(len(partitions))]
		a, b := keys[rng.IntN(len(keys))], keys[rng.IntN(len(keys))]
		values, err := c.tables[0].Get(c.Context(), p, []byte(a), []byte(b))
		if err != nil || string(values[0]) != model[p][a] || string(values[1]) != model[p][b] || (values[0] == nil) != (model[p][a] == "") {
			c.Fatalf("step %d: Get(%q, %q) = %q, %v in %q", step, a, b, values, err, model[p])
		}
		from, to := []string{a, ""}[step%2], []string{b, b, ""}[step%3]
		var wantRows []string
		for _, key := range keys {
			if value, ok := model[p][key]; ok && key >= from && (to == "" || key < to) {
				wantRows = append(wantRows, key+"="+value)
			}
		}
		if got := c.rows(p, orNil(from), orNil(to)); !slices.Equal(got, wantRows) {
			c.Fatalf("step %d: rows from %q to %q = %q, want %q", step, from, to, got, wantRows)
		}
		if step%10 == 0 {
			prefix := []string{"d/", "s/1", "", "x"}[step/10%4]
			c.checkPartitions(prefix, slices.DeleteFunc(slices.Clone(partitions), func(p string) bool {
				return len(model[p]) == 0 || !strings.HasPrefix(p, prefix)
			}))
		}
	}
}

func (c tableCase) checkPartitions(prefix string, want []string) {
	var got []string
	for name, err := range c.tables[0].Partitions(c.Context(), prefix) {
		must(c.T, err)
		got = append(got, name)
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		c.Fatalf("Partitions(%q) = %q, want %q", prefix, got, want)
	}
}

func (c tableCase) paging() {
	batch := store.Batch{Partition: "p"}
	var keys [][]byte
	var want []string
	for i := range 2*store.MaxRows + 7 {
		row := store.Row{Key: fmt.Appendf(nil, "%06d", i), Value: []byte("v")}
		if i%40 == 0 {
			row.Value = bytes.Repeat([]byte{byte(i)}, 256<<10)
		}
		batch.Set, keys, want = append(batch.Set, row), append(keys, row.Key), append(want, string(row.Key)+"="+string(row.Value))
	}
	_, err := c.tables[0].Apply(c.Context(), batch)
	must(c.T, err)
	if page, err := c.tables[0].Scan(c.Context(), "p", keys[1], nil); err != nil || len(page) == 0 || len(page) > store.MaxRows {
		c.Errorf("Scan gave %d rows, %v", len(page), err)
	}
	if got := c.rows("p", nil, nil); !slices.Equal(got, want) {
		c.Errorf("paging gave %d rows, want %d", len(got), len(want))
	}
	values, err := c.tables[1].Get(c.Context(), "p", keys[:store.MaxRows]...)
	must(c.T, err)
	for i, value := range values {
		if !bytes.Equal(value, batch.Set[i].Value) {
			c.Fatalf("value %d of a full look-up has %d bytes", i, len(value))
		}
	}

	for i := range batch.Set {
		batch.Set[i].Value = nil
	}
	_, err = c.tables[0].Apply(c.Context(), batch)
	must(c.T, err)
	c.checkPartitions("", nil)
}

// races has several writers increment two keys together by compare-and-swap. No reader may see the two keys differ.
func (c tableCase) races() {
	const writers, each = 6, 15
	a, z := []byte("a"), []byte("z")
	must(c.T, parallel.Try(writers, writers, func(w int) error {
		for done := 0; done < each; {
			values, err := c.tables[w%2].Get(c.Context(), "p", a, z)
			if err != nil || !bytes.Equal(values[0], values[1]) {
				return errors.Join(err, fmt.Errorf("saw half of a batch: %q", values))
			}
			n, _ := strconv.Atoi(string(values[0]))
			next := []byte(strconv.Itoa(n + 1))
			applied, err := c.tables[w%2].Apply(c.Context(), store.Batch{
				Partition: "p", If: []store.Row{{Key: a, Value: values[0]}}, Set: []store.Row{{Key: a, Value: next}, {Key: z, Value: next}},
			})
			if err != nil {
				return err
			}
			if applied[0] {
				done++
			}
		}
		return nil
	}))
	if got, want := c.rows("p", z, nil), fmt.Sprint("z=", writers*each); len(got) != 1 || got[0] != want {
		c.Errorf("the count is %q, want %s", got, want)
	}
}

func (c tableCase) limits() {
	if _, err := c.tables[0].Get(c.Context(), "p", slices.Repeat([][]byte{{1}}, store.MaxRows+1)...); err == nil {
		c.Error("a look-up of too many keys succeeded")
	}
	ctx, cancel := context.WithCancel(c.Context())
	cancel()
	_, getErr := c.tables[0].Get(ctx, "p", []byte("k"))
	_, scanErr := c.tables[0].Scan(ctx, "p", nil, nil)
	_, applyErr := c.tables[0].Apply(ctx, store.Batch{Partition: "p", Set: []store.Row{{Key: []byte("k"), Value: []byte("v")}}})
	for _, err := range []error{getErr, scanErr, applyErr} {
		if !errors.Is(err, context.Canceled) {
			c.Errorf("with a cancelled context: %v", err)
		}
	}
	c.checkPartitions("", nil)
}
