#!/bin/bash
# A fit on four GPUs that survives preemption and the time limit. With the project's environment active:
#   sbatch examples/slurm.sh --config sirs training.rounds=200
# Options before the script's name overrule those below, as in sbatch --nodes=2 --partition=gpu examples/slurm.sh ...
#SBATCH --job-name=latent-ips
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300

cpus=${SLURM_CPUS_PER_TASK:-1}
export OMP_NUM_THREADS=$cpus

# Five minutes before the limit, ask the tasks to finish their batch and save.
warned=
trap 'warned=yes; scancel --signal=USR1 "$SLURM_JOB_ID"' USR1

# A requeued job keeps its id, so it finds its own checkpoint. The shell acts on a signal only while in `wait`.
srun --cpus-per-task="$cpus" --kill-on-bad-exit=1 \
    latent-ips fit "$@" out="${OUT:-runs/slurm-$SLURM_JOB_ID}" resume=auto &
step=$!
wait "$step"
status=$?

if [ -n "$warned" ]; then
    wait "$step"
    status=$?
    # The final inference starts over each time, so one that outlasts the limit must not be requeued for ever.
    if [ "$status" -ne 0 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ]; then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit "$status"
