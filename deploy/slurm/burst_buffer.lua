-- Recalls a job's input before it starts and archives its output afterwards, as the job's owner. It goes beside slurm.conf.
-- A job asks for that with a line such as:
--
--     #BB_LUA fta get /campaign/mesh /scratch/me/run put /scratch/me/run/out /campaign/results
--
-- To free the scratch space afterwards, write put --remove-source-files. No dependency in Slurm, not even afterburstbuffer, shows that
-- the output was archived.
--
-- The hooks run on the controller as SlurmUser. Nothing that a user has written passes through a shell here: fta reads the script.

-- The command, which finds the daemons by "servers" in /etc/fta/fta.toml.
local FTA = { "/usr/bin/fta" }

-- Slurm limits the length of the reason that it shows for a job.
local MAX_REASON = 1000

-- The check of a script runs inside slurmctld, which does nothing else meanwhile and sets no time limit of its own.
local CHECK_SECONDS = 5

local function quote(word)
	return "'" .. tostring(word):gsub("'", "'\\''") .. "'"
end

-- command returns the shell's words for a command of `fta slurm`, with all of its messages on standard output.
local function command(...)
	local words = {}
	for _, list in ipairs({ FTA, { "slurm", ... } }) do
		for _, word in ipairs(list) do
			words[#words + 1] = quote(word)
		end
	end
	return table.concat(words, " ") .. " </dev/null 2>&1"
end

-- read_all returns all that is in a file or a pipe, and closes it. It returns nil for one that could not be opened.
local function read_all(file)
	if not file then
		return nil
	end
	local text = file:read("*a")
	file:close()
	return text
end

-- fta asks squeue whose job it is, since before Slurm 23.02 these hooks are not told.
local function as_owner(stage, job_id, job_script)
	-- Lua 5.1 does not give a command's status, so the shell prints it.
	local line = "{ " .. command(stage, "--quiet", "--job", job_id, "--", job_script) .. "; printf '\\n%s' $?; } | tail -c " .. MAX_REASON
	local output = read_all(io.popen(line)) or "fta could not be started"
	local reason, status = output:match("^(.-)%s*\n(%d+)$")
	if status == "0" then
		return slurm.SUCCESS
	end
	return slurm.ERROR, reason or output
end

-- Slurm calls this again for each task of an array, with the same file, and keeps no Lua state between calls. So a script that has
-- passed is copied to a file beside it, which Slurm deletes with the job, and is not checked again.
function slurm_bb_job_process(job_script)
	local script, passed = read_all(io.open(job_script, "rb")), job_script .. ".fta-checked"
	if script and script == read_all(io.open(passed, "rb")) then
		return slurm.SUCCESS
	end
	local output = read_all(io.popen("exec timeout -s KILL " .. CHECK_SECONDS .. " " .. command("check", "--verbose", "--", job_script))) or ""
	if output == "" then
		return slurm.ERROR, "fta has not checked the #BB_LUA lines within " .. CHECK_SECONDS .. " seconds: submit the job again"
	elseif not ("\n" .. output):find("\nok\n$") then
		return slurm.ERROR, (output:sub(1, MAX_REASON):gsub("%s+$", ""))
	end
	local copy = script and io.open(passed, "wb")
	if copy then
		copy:write(script)
		copy:close()
	end
	return slurm.SUCCESS
end

-- When a job is cancelled during its stage-in, Slurm kills its hooks, and now and then the teardown that it has just started with them.
-- The recall would then stay open, and count towards its owner's limit. So a process outside the hook's group waits on a pipe, and
-- cancels the recall if the hook dies and the job turns out to be cancelled. It copies the script, which Slurm may have closed by then.
local WATCH = [[
copy=$(mktemp) || { read -r _; exit; }
cat "$2" >"$copy"
if ! read -r _ && squeue --noheader --states all --jobs "$1" --format '%A %T' | grep -qx "$1 CANCELLED"; then
	job=$1
	shift 2
	"$@" slurm stage-cancel --quiet --job "$job" -- "$copy"
fi
rm -f "$copy"
]]

function slurm_bb_data_in(job_id, job_script)
	local line = "exec setsid sh -c " .. quote(WATCH) .. " sh " .. quote(job_id) .. " " .. quote(job_script)
	for _, word in ipairs(FTA) do
		line = line .. " " .. quote(word)
	end
	-- Without setsid, cat keeps the write below from failing.
	local watch = io.popen("{ command -v setsid && " .. line .. "; cat; } >/dev/null 2>&1", "w")
	local result, reason = as_owner("stage-in", job_id, job_script)
	if watch then
		watch:write("ended\n")
		watch:close()
	end
	if reason then
		return result, reason
	end
	return result
end

function slurm_bb_data_out(job_id, job_script)
	return as_owner("stage-out", job_id, job_script)
end

function slurm_bb_job_teardown(job_id, job_script, hurry)
	-- A transfer whose hook was killed has stopped already. If it cannot be cancelled now, the daemons cancel it after trash_time.
	if hurry == "true" then
		as_owner("stage-cancel", job_id, job_script)
	end
	return slurm.SUCCESS
end

local function nothing_to_do()
	return slurm.SUCCESS
end

slurm_bb_pools = nothing_to_do
slurm_bb_setup = nothing_to_do
slurm_bb_real_size = nothing_to_do
slurm_bb_paths = nothing_to_do
slurm_bb_pre_run = nothing_to_do
slurm_bb_post_run = nothing_to_do
slurm_bb_get_status = nothing_to_do
slurm_bb_test_data_in = nothing_to_do
slurm_bb_test_data_out = nothing_to_do
