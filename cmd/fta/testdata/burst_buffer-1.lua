-- Recalls a job's input before it starts and archives its output afterwards, as the job's owner. It goes beside slurm.conf.
-- A job asks for that with a line such as:
--
--     #BB_LUA fta get /campaign/mesh /scratch/me/run put /scratch/me/run/out /campaign/results
--
-- The hooks run on the controller as SlurmUser. Nothing that a user has written passes through a shell here: fta reads the script.

-- The command, which finds the daemons by "servers" in /etc/fta/fta.toml.
local FTA = { "/usr/bin/fta" }

-- Slurm keeps only so much of a reason.
local MAX_REASON = 1000

local function quote(word)
	return "'" .. tostring(word):gsub("'", "'\\''") .. "'"
end

local function fta(...)
	local words = {}
	for _, list in ipairs({ FTA, { "slurm", ... } }) do
		for _, word in ipairs(list) do
			words[#words + 1] = quote(word)
		end
	end
	-- Lua 5.1 does not give a command's status, so the shell prints it.
	local pipe = io.popen("{ " .. table.concat(words, " ") .. " </dev/null 2>&1; printf '\\n%s' $?; } | tail -c " .. MAX_REASON)
	if not pipe then
		return slurm.ERROR, "fta could not be started"
	end
	local output = pipe:read("*a") or ""
	pipe:close()
	local reason, status = output:match("^(.-)%s*\n(%d+)$")
	if status == "0" then
		return slurm.SUCCESS
	end
	return slurm.ERROR, reason or output
end

-- fta asks squeue whose job it is, since before Slurm 23.02 these hooks are not told.
local function as_owner(command, job_id, job_script)
	return fta(command, "--quiet", "--job", job_id, "--", job_script)
end

function slurm_bb_job_process(job_script)
	return fta("check", "--", job_script)
end

function slurm_bb_data_in(job_id, job_script)
	return as_owner("stage-in", job_id, job_script)
end

function slurm_bb_data_out(job_id, job_script)
	return as_owner("stage-out", job_id, job_script)
end

function slurm_bb_job_teardown(job_id, job_script, hurry)
	-- A transfer whose hook was killed has stopped already. If it cannot be cancelled now, it is in a week.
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
