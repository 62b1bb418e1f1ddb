#!/usr/bin/env bash
# Starts a private one-node Slurm on loopback, with two pretend GPUs, and checks on it:
# - a sweep of six in two arrays, whose config is deleted and two of whose jobs are requeued;
# - each way to ask a sweep for a GPU, and that Slurm records a failed run as FAILED;
# - that workers are refused a shared GPU, and that odd characters in a path stay text;
# - train.sbatch with two workers, which is requeued too.
# Needs root and Debian's slurm-wlm and munge.
set -euo pipefail
cd "$(dirname "$0")/.."
command -v slurmctld munged >/dev/null || { echo "install slurm-wlm and munge first" >&2; exit 2; }
export PATH="$PWD/.venv/bin:$PATH"

state=$(mktemp -d)
chmod 755 "$state"
mkdir -p runs "$state"/{controller,node}
work=$(mktemp -d "$PWD/runs/slurm-XXXX")
export SLURM_CONF="$state/slurm.conf"
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/controller.pid
SlurmdPidFile=$state/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
MaxArraySize=4
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
ReturnToService=2
GresTypes=gpu
MinJobAge=3600
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000 Gres=gpu:a100:2
PartitionName=test Nodes=localhost Default=YES State=UP
CONF
ln -s /dev/null "$state/gpu0"
ln -s /dev/zero "$state/gpu1"
echo "Name=gpu Type=a100 File=$state/gpu[0-1] Flags=nvidia_gpu_env" > "$state/gres.conf"

daemons=()
finish() {
    scancel --partition=test 2>/dev/null || true
    for _ in $(seq 60); do [ -n "$(squeue --noheader 2>/dev/null)" ] && sleep 1; done
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}
trap finish EXIT

await() {  # Retries a command for up to five minutes.
    for _ in $(seq 1500); do "$@" >/dev/null 2>&1 && return; sleep 0.2; done
    echo "gave up on: $*; see the logs in $work" >&2
    return 1
}

mungekey --create --keyfile="$state/munge.key"
munged --foreground --force --key-file="$state/munge.key" --socket="$state/munge.socket" \
    --pid-file="$state/munge.pid" --seed-file="$state/munge.seed" 2>"$work/munged.log" &
daemons+=($!)
await test -S "$state/munge.socket"
slurmctld -D 2>"$work/slurmctld.log" &
daemons+=($!)
slurmd -D -N localhost 2>"$work/slurmd.log" &
daemons+=($!)
await sh -c 'sinfo -h -o %t | grep idle'

jobs_named() {  # Prints these fields of each job with this name, whether or not it has ended.
    squeue --noheader --array --states=all --name="$1" --Format="$2" | xargs
}

expect() {
    echo "$1: $2"
    [ "$2" = "$3" ] || { echo "expected $3; see the logs in $work" >&2; return 1; }
}

small=(--set iterations=24 --set report=false)
cp configs/quickstart.yaml "$work/game.yaml"
python -m mfg_tf.sweep --config="$work/game.yaml" "${small[@]}" --seeds=0,1 \
    --grid 'game.parameters.kappa=[0.5, 1, 1.5]' --workdir="$work/sweep" --slurm --cpus=1 &
sweep=$!
first="$work/sweep/game.parameters.kappa=0.5/seed=0"
await grep '^iteration' "$first/train.log"
rm "$work/game.yaml"
scontrol requeue "$(cut -d ' ' -f 1 "$work/sweep/slurm/array")_0"
second="$work/sweep/game.parameters.kappa=1/seed=1"
await grep '^iteration' "$second/train.log"
scancel --signal=USR2 "$(cut -d ' ' -f 1 "$work/sweep/slurm/array")_3"  # As at the time limit.
wait "$sweep"
grep -H 'resuming after iteration [1-9]' "$first/train.log"
grep -H 'resuming after iteration [1-9]' "$second/train.log"
test "$(grep -c ',converged,' "$work/sweep/runs.csv")" -eq 6
expect "the sweep's jobs" "$(jobs_named mfg_tf State | tr ' ' '\n' | sort -u)" COMPLETED

# TensorFlow cannot use a pretend GPU, so each of these runs must fail for want of one.
exact=(--config=interbank --set report=false --slurm --cpus=1)
for request in gpus=a100:1 gpus-per-node=1 gpus-per-task=1 gres=gpu:a100:1; do
    name=${request%%=*}
    own_request=(--gpus=2)
    [ "$name" = gres ] && own_request=()
    status=0
    python -m mfg_tf.sweep "${exact[@]}" "${own_request[@]}" --workdir="$work/$name" \
        --sbatch="$request" --sbatch=job-name="$name" >/dev/null || status=$?
    expect "$request" "$status $(jobs_named "$name" State,MinMemory)" "1 FAILED 5G"
    requests=$(jobs_named "$name" tres-per-job:40,tres-per-node:40,tres-per-task:40)
    expect "its GPUs" "$(grep -oE 'gpu[:=][^ ]*' <<<"$requests" | grep -oE '[0-9]+$')" 1
    grep -q -e --require_gpu "$work/$name/base/seed=0/train.log"
done

odd="a 'b' \"c\"; \$(touch RAN) #"
python -m mfg_tf.sweep "${exact[@]}" --workdir="$work/$odd" --sbatch=job-name="$odd" >/dev/null
expect "odd characters" "$(jobs_named "$odd" State)" COMPLETED
test ! -e RAN

print_config=(python -m mfg_tf.train --config=interbank --devices=slurm --print_config)
srun --gpus=2 --ntasks-per-gpu=1 "${print_config[@]}" >/dev/null
srun --gpus=1 --ntasks-per-gpu=2 "${print_config[@]}" &>"$work/shared.log" || true
grep -m 1 'to the same GPU' "$work/shared.log"

job=$(sbatch --parsable --gres=none --ntasks=2 --cpus-per-task=1 --output="$work/sbatch.log" \
    scripts/train.sbatch --config=quickstart "${small[@]}" --devices=slurm \
    --workdir="$work/workers")
await grep '^iteration' "$work/sbatch.log"
scancel --signal=USR1 "$job"
await grep '^converged' "$work/sbatch.log"
grep -H 'resuming after iteration [1-9]' "$work/sbatch.log"
grep -H '"replicas": 2' "$work/workers/summary.json"
echo "every check passed"
