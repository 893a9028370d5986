package jobs

var HoldUntil = holdUntil
