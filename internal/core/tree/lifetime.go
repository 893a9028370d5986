package tree

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
)

// noticeTime is how long before the end of a lifetime the owners are told.
const noticeTime = 30 * 24 * time.Hour

var errMoreEnding = errors.New("the lifetimes of more directories end soon: `fta ls --expiring 30d` lists them")

func isEnding(e *catalog.Entry) bool {
	return e.Terms.Ends != 0 && time.Until(time.Unix(e.Terms.Ends, 0)) <= noticeTime
}

// WarnIfEnding warns, once for each tally and directory, if a directory's lifetime ends within a month or has ended. It does not ask
// who owns the directory, so it is for calls that store something there, which the caller will then own.
func WarnIfEnding(t *report.Tally, path string, dir *catalog.Entry) {
	if !isEnding(dir) {
		return
	}
	when := time.Unix(dir.Terms.Ends, 0).Format(time.RFC3339)
	err := fmt.Errorf("its lifetime ends soon, at %s, and then gc moves it to the trash", when)
	if dir.Terms.Ended() {
		err = fmt.Errorf("its lifetime ended at %s, so the next gc moves it to the trash", when)
	}
	t.Notice(path, err, errMoreEnding)
}

// isOwn reports whether an entry has the user's id. Unlike User.Owns, it makes no exception for root.
func (v View) isOwn(e *catalog.Entry) bool { return e.UID == v.user.Caller().UID }

// warnOwner calls WarnIfEnding for each directory of a trail that would take an entry of the trail with it that the user owns. The
// trail has the entries on the way to a path, without the root.
func (v View) warnOwner(t *report.Tally, trail []*catalog.Entry) {
	if !slices.ContainsFunc(trail, isEnding) {
		return
	}
	path := "/"
	for i, e := range trail {
		path = pathname.Join(path, e.Name)
		if isEnding(e) && slices.ContainsFunc(trail[i:], v.isOwn) {
			WarnIfEnding(t, path, e)
		}
	}
}

// ResolveSource is Resolve for a path that the caller has named. As EachMatch does, it warns of the lifetimes on the way that end soon.
func (r *Resolver) ResolveSource(ctx context.Context, t *report.Tally, clean string) (Node, error) {
	n, err := r.Resolve(ctx, clean)
	if err == nil {
		r.view.warnOwner(t, r.trail[:pathname.Depth(clean)])
	}
	return n, err
}
