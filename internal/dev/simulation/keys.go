package simulation

import (
	"bytes"
	"context"
	"os"
	"slices"

	"nlda/cryptex"
	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/dev/simulation/plan"
	keyops "nlda/internal/ops/keys"
)

// keys is what the admins know of the keys.
type keys struct {
	// first is the text of every host's keyring, until a rotation begins. Then it is nil.
	first   []byte
	retired []string
}

// allKeys returns a keyring with every key that any host has, and that has not been retired.
func (s *site) allKeys() (ring *cryptex.Keyring, err error) {
	s.locked(func() { ring, err = s.joinKeyrings() })
	return ring, err
}

func (s *site) joinKeyrings() (*cryptex.Keyring, error) {
	if s.keys.first != nil {
		return cryptex.ParseKeyring(s.keys.first)
	}
	var all []byte
	for _, h := range s.hosts {
		text, err := os.ReadFile(h.keyring)
		if err != nil {
			return nil, err
		}
		for line := range bytes.Lines(text) {
			isRetired := slices.ContainsFunc(s.keys.retired, func(id string) bool { return bytes.HasPrefix(line, []byte("key "+id)) })
			if !isRetired && !bytes.Contains(all, line) {
				all = append(all, line...)
			}
		}
	}
	return cryptex.ParseKeyring(all)
}

// shareKeys gives every key to every host, but for one on which the keyring is being changed.
func (c *command) shareKeys() (err error) {
	c.locked(func() {
		if c.keys.first != nil {
			return
		}
		var ring *cryptex.Keyring
		ring, err = c.joinKeyrings()
		for i := 0; err == nil && i < len(c.hosts); i++ {
			path := c.hosts[i].keyring
			if old, _ := os.ReadFile(path); c.isChangingKeys(i) || bytes.Equal(old, ring.Marshal()) {
				continue
			}
			if err = os.WriteFile(path+".copy", ring.Marshal(), 0o600); err == nil {
				err = os.Rename(path+".copy", path)
			}
		}
	})
	return err
}

// isChangingKeys reports whether another command is changing a host's keyring. The site must be locked.
func (c *command) isChangingKeys(onHost int) bool {
	return c.isRunning(func(other *command) bool {
		return other != c && other.Host == onHost && (other.Op == plan.Rotate || other.Op == plan.Retire)
	})
}

// lacksKeys reports whether shareKeys has had to leave out a key on the command's host. The site must be locked.
func (c *command) lacksKeys() bool {
	all, err := c.joinKeyrings()
	own, ownErr := os.ReadFile(c.hosts[c.Host].keyring)
	return err == nil && ownErr == nil && slices.ContainsFunc(all.Keys(), func(id cryptex.KeyID) bool {
		return !bytes.Contains(own, []byte("key "+id.String()))
	})
}

// readmitKeys is for a rebuild, which lists every key of its host's keyring, even one that has been retired. The site must be locked.
func (c *command) readmitKeys() {
	text, err := os.ReadFile(c.hosts[c.Host].keyring)
	c.keys.retired = slices.DeleteFunc(c.keys.retired, func(id string) bool { return err == nil && bytes.Contains(text, []byte("key "+id)) })
}

func (c *command) rotate() error {
	c.locked(func() { c.keys.first = nil })
	err := c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := keyops.Rotate(ctx, a, keyops.Options{})
		return err
	})
	if err == nil && c.Flag {
		return c.shareKeys()
	}
	return c.noLoss(err)
}

func (c *command) reseal() error {
	c.begin(func(m *model.Model) *model.Call {
		if c.plan.Site.SmallArchive > 0 { // it may join a pass whose snapshot has been taken
			return m.Collect(false).WithoutSnapshot()
		}
		return m.Collect(false)
	})
	return c.noLoss(c.acknowledge(c.run(func(ctx context.Context, a *handle.Handle) error {
		_, err := keyops.Reseal(ctx, a, c.watch())
		return err
	})))
}

func (c *command) retire() error {
	var id string
	c.locked(func() { c.catalog.backup = nil }) // which may need the key
	err := c.run(func(ctx context.Context, a *handle.Handle) error {
		id = a.Stripes().Ring.Keys()[0].String()
		return keyops.Retire(ctx, a, id, keyops.Options{})
	})
	c.locked(func() {
		if err == nil && !c.catalog.ailing { // or else a rebuild that is under way may list the key again
			c.keys.retired = append(c.keys.retired, id)
		}
	})
	return c.noLoss(err)
}
