package spill

// Budget is how many bytes of any one list or map a command keeps in memory, before it moves to disk.
const Budget = 24 << 20
