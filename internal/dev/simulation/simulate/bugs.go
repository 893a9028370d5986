package main

import "context"

func findPlantedBugs(ctx context.Context, dir, prefix string) error { return nil }
