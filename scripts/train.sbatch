#!/usr/bin/env bash
# One run that survives pre-emption and the time limit. With mfg_tf's environment active:
#   sbatch scripts/train.sbatch --config=game.yaml --workdir=runs/game --require_gpu
#SBATCH --job-name=mfg_tf
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# With -P, Python imports nothing from the working directory, just as `mfg-tf train` does not.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" python -P -m mfg_tf.train "$@"
status=$?

# USR1 came before the time limit, and the run has saved itself: queue it again.
if [ "$status" -eq $((128 + $(kill -l USR1))) ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
