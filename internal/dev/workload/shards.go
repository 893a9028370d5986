package workload

import (
	"context"

	"nlda/internal/store"
)

// steadyShards has disks that never change. Like the RADOS store it keeps its survey, which memstore would make anew for each stripe.
type steadyShards struct {
	store.Shards
	survey *survey
}

func (s steadyShards) Survey(context.Context) (store.Survey, error) { return s.survey, nil }

// NotePlaces has as few as the RADOS store has, where memstore has one on each disk.
func (s steadyShards) NotePlaces(context.Context) (places []store.NotePlace, _ error) {
	for host := range 32 {
		places = append(places, store.NotePlace{Location: store.Location{Disk: s.survey.all[host*disksPerHost].ID}})
	}
	return places, nil
}

type survey struct {
	all  []store.Disk
	byID map[store.DiskID]store.Disk
}

func newSurvey(all []store.Disk) *survey {
	s := &survey{all, make(map[store.DiskID]store.Disk, len(all))}
	for _, d := range all {
		s.byID[d.ID] = d
	}
	return s
}

func (s *survey) Disks() []store.Disk                 { return s.all }
func (s *survey) Holder(at store.Location) store.Disk { return s.byID[at.Disk] }
