package steady

// Edit replaces the one place in a file that has the text Old.
type Edit struct{ File, Old, New string }

// importRuntime is the edit that lets a file of a package use the runtime's additions.
func importRuntime(file, pkg string) Edit {
	return Edit{file, "\npackage " + pkg + "\n", "\npackage " + pkg + "\n\nimport simulation \"runtime\"\n"}
}

// goEdits are made to Go's own source. With one processor and no garbage collection during a run, they leave nothing to chance.
var goEdits = []Edit{
	// Without its monitor thread, the scheduler never preempts a goroutine, and runs them in the order in which they became ready.
	{"runtime/proc.go", `const haveSysmon = GOARCH != "wasm"`, "const haveSysmon = false"},
	{"internal/sync/mutex.go", "starvationThresholdNs = 1e6", "starvationThresholdNs = 1 << 62"},
	// The fake clock also moves while a goroutine waits for a mutex, whose holder may be waiting for a store.
	{"runtime/runtime2.go", "var isIdleInSynctest = [len(waitReasonStrings)]bool{",
		"var isIdleInSynctest = [len(waitReasonStrings)]bool{waitReasonSyncMutexLock: true, waitReasonSyncRWMutexLock: true, waitReasonSyncRWMutexRLock: true,"},

	// A goroutine belongs to the process of the one that started it, and reads the clock of that process's host.
	{"runtime/runtime2.go", "\tbubble  *synctestBubble\n", "\tbubble *synctestBubble; simulated *simulatedProcess\n"},
	{"runtime/proc.go", "newg.bubble = callergp.bubble", "newg.bubble, newg.simulated = callergp.bubble, callergp.simulated"},
	{"runtime/time.go", "return sec, nsec, 0", "return simulatedNow(bubble.now)"},

	// These are all the sources of randomness.
	{"runtime/select.go", "cheaprandn(uint32(norder + 1))", "simulatedChoice(uint32(norder + 1))"},
	{"runtime/time.go", "t.rand = cheaprand()", "t.rand = 0"},
	{"runtime/rand.go", "func maps_rand() uint64 {\n\treturn rand()", "func maps_rand() uint64 {\n\treturn Simulation.seed"},
	{"runtime/alg.go", "hashkey[i] = uintptr(bootstrapRand())", "hashkey[i] = uintptr(i+1) * 0x2545f491"},
	{"runtime/alg.go", "key[i] = bootstrapRand()", "key[i] = uint64(i+1) * 0x9e3779b97f4a7c15"},
	importRuntime("math/rand/v2/rand.go", "rand"),
	{"math/rand/v2/rand.go", "return runtime_rand()", "return simulation.SimulatedRandom()"},
	importRuntime("crypto/internal/fips140/drbg/rand.go", "drbg"),
	{"crypto/internal/fips140/drbg/rand.go", "\t\tsysrand.Read(b)\n", "\t\tfor i := range b { b[i] = byte(simulation.SimulatedRandom()) }\n"},

	// These only save time. A run starts many goroutines, and fills a heap that the next run will need again.
	{"runtime/proc.go", "newg = malg(stackMin)", "newg = malg(int32(startingStackSize))"},
	{"runtime/stack.go", "var startingStackSize uint32 = fixedStack", "var startingStackSize uint32 = 16 << 10"},
	{"runtime/mem_linux.go", "if debug.disablethp != 0 {", "if sysHugePageOS(v, n); false {"},
	// Nothing reads the scheduler's latencies, and there is no second processor to wake.
	{"runtime/proc.go", "if !gp.tracking {\n\t\treturn", "if true {\n\t\treturn"},
	{"runtime/proc.go", "func wakep() {\n", "func wakep() {\n\tif gomaxprocs == 1 && getg().m.p != 0 && sched.npidle.Load() == 0 { return }\n"},
	// It opens only regular files and directories, which cannot be polled.
	{"os/file_unix.go", "pollable := kind == kindOpenFile || ", "pollable := "},
}

// projectEdits are made to the archive's source, where it asks the kernel for something that varies, or has a size that a small run
// would never reach or would pay for.
var projectEdits = []Edit{
	{"internal/host/posix/uptime.go", "package posix\n", "package posix\n\nimport simulation \"runtime\"\n"},
	{"internal/host/posix/uptime.go", "return bootID(), time.Duration(t.Nano())", "id, up := simulation.SimulatedUptime(); return id, time.Duration(up)"},
	// A writer can come between the calls that remove a local file.
	{"internal/core/localfs/remove.go", "\town, isAside := NameBeforeAside(name)\n", "\town, isAside := NameBeforeAside(name)\n\ttime.Sleep(20 * time.Millisecond)\n"},
	{"internal/core/localfs/remove.go", "\terr := checkAside(", "\ttime.Sleep(20 * time.Millisecond)\n\terr := checkAside("},
	{"internal/core/localfs/remove.go", "\t\terr = dir.Remove(aside)", "\t\ttime.Sleep(20 * time.Millisecond)\n\t\terr = dir.Remove(aside)"},
	{"internal/core/localfs/remove.go", "\t\"strings\"\n", "\t\"strings\"\n\t\"time\"\n"},
	// Entries hold these, and their length must not vary. No file is changed in place, so nothing needs its ctime.
	{"internal/host/posix/stat.go", "Inode{st.Dev, st.Ino}", "Inode{st.Dev, st.Ino | 1<<40}"},
	{"internal/host/posix/stat.go", "CTime: time.Unix(st.Ctim.Unix())", "CTime: time.Unix(1, 1)"},

	importRuntime("internal/catalog/catalog.go", "catalog"),
	{"internal/catalog/catalog.go", "splitRows: 100_000", "splitRows: simulation.Simulation.SplitRows"},
	{"internal/catalog/census/counts.go", "package census\n", "package census\n\nimport simulation \"runtime\"\n"},
	{"internal/catalog/census/counts.go", "c.Stripes <= smallArchive", "c.Stripes <= simulation.Simulation.SmallArchive"},
	{"internal/catalog/census/look.go", "const stripesInStep = 4096", "const stripesInStep = 6"},
	{"internal/catalog/stripetable/changes.go", "maxBacklog = 32", "maxBacklog = 6"},
	{"internal/catalog/examine.go", "const piecesForScan = 16", "const piecesForScan = 2"},
	{"internal/catalog/index/queue.go", "maxInRow = 512", "maxInRow = 5"},
	{"internal/ops/gc/inventory.go", "disksInUnit = 16", "disksInUnit = 3"},
	{"internal/ops/gc/plan.go", "const tinyToMerge = 16", "const tinyToMerge = 5"},
	// The same few keys are derived and expanded again and again.
	{"cryptex/keyring.go", "func (k *Keyring) derive(from key, info string) []byte {", `type derivation struct{ key, archive, info string }
		var derived = map[derivation][]byte{}
		func (k *Keyring) derive(from key, info string) []byte {
			d := derivation{string(from.secret[:]), string(k.archive[:]), info}
			if len(derived) > 5000 { clear(derived) }
			if derived[d] == nil { derived[d] = k.deriveAnew(from, info) }
			return slices.Clone(derived[d])
		}
		func (k *Keyring) deriveAnew(from key, info string) []byte {`},
	{"cryptex/box.go", ", aeads: map[KeyID]cipher.AEAD{}}", "}"},
	{"cryptex/box.go", "func (b *Box) aead(id KeyID) (cipher.AEAD, error) {", `type boxKey struct{ id KeyID; info string }
		var ciphers = map[boxKey]cipher.AEAD{}
		func (b *Box) aead(id KeyID) (cipher.AEAD, error) {
			for _, held := range b.ring.held() {
				if aead := ciphers[boxKey{id, b.info}]; held.id == id && aead != nil { return aead, nil }
			}
			if len(ciphers) > 1000 { clear(ciphers) }
			if b.aeads == nil { b.aeads = map[KeyID]cipher.AEAD{} }
			aead, err := b.aeadAnew(id)
			ciphers[boxKey{id, b.info}] = aead
			return aead, err
		}
		func (b *Box) aeadAnew(id KeyID) (cipher.AEAD, error) {`},
	// So are the same few records decoded. See added/encoding.txt.
	{"internal/catalog/encoding/encoding.go", "func Decode[", "func decodeAnew["},
	{"internal/ops/snapshot/snapshot.go", "NewWriterSize(to, 1<<20)", "NewWriterSize(to, 64<<10)"},
	{"internal/ops/put/stream.go", "streamChunk = 1 << 20", "streamChunk = 4 << 10"},
}
