#!/usr/bin/env bash
# Run a sharded sweep on two nodes of a real Slurm, kill and requeue one shard, and check that the rows are those of an
# undisturbed sweep.
#
# It starts a private cluster without authentication, on loopback only, and stops it again. Run it as root on a machine
# of your own, with Debian's slurmctld, slurmd and slurm-client, and with torch-geic[cluster] on the PATH.
set -euo pipefail

work=$(mktemp -d)
started=()
stop() {
  if ((${#started[@]})); then
    scancel --user="$(id -un)" 2>/dev/null || true
    within 40 idle || true  # a job's step would outlive its node's daemon
    kill "${started[@]}" 2>/dev/null || true
    wait
  fi
  rm -rf "$work"
}
trap stop EXIT
fail() { tail "$work"/*.log >&2; echo "$1" >&2; exit 1; }
within() {  # seconds, and a command that must succeed by then
  local end=$((SECONDS + $1))
  until "${@:2}"; do ((SECONDS < end)) || return 1; sleep 0.2; done
}
idle() { [[ $(sinfo --noheader --format="%D %T" 2>/dev/null) == "2 idle" ]]; }

mkdir "$work"/{state,spool-one,spool-two}
host=$(hostname -s)
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SlurmUser=$(id -un)
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool-%n
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd-%n.pid
NodeName=one NodeHostname=$host NodeAddr=127.0.0.1 Port=16818 CPUs=1 RealMemory=8000
NodeName=two NodeHostname=$host NodeAddr=127.0.0.1 Port=16819 CPUs=1 RealMemory=8000
PartitionName=main Nodes=one,two Default=YES State=UP
CONF

slurmctld -D >"$work/slurmctld.log" 2>&1 &
started+=($!)
for node in one two; do
  slurmd -D -N $node >"$work/$node.log" 2>&1 &
  started+=($!)
done
within 30 idle || fail "Slurm did not start"

cd "$work"
job=(sweep study=tolerance scenes=192)
torch-geic "${job[@]}" output=alone >/dev/null 2>&1
OMP_NUM_THREADS=1 torch-geic "${job[@]}" output=sharded shards=3 cluster=slurm hydra.launcher.cpus_per_task=1 \
  >launcher.log 2>&1 &
launcher=$!
started+=($launcher)

# Shard 0 has the first 64 scenes. Once it has stored some, it is killed without a chance to tidy up.
of_shard_0() { find sharded/parts -name 'c000-s00000[0-5]?-*.parquet' -printf '%f %T@\n' 2>/dev/null | sort; }
has_begun() { (($(of_shard_0 | wc -l) >= 3)); }
within 300 has_begun || fail "Shard 0 stored nothing"
shard=$(squeue --noheader --array --format=%i | grep '_0$')
scancel --signal=KILL "$shard.0"
has_ended() { [[ -z $(squeue --noheader --array --format=%i | grep -x "$shard") ]]; }
within 60 has_ended || fail "Shard 0 outlived its kill"
of_shard_0 >before
scontrol requeue "$shard"
echo "Shard 0 was killed with $(wc -l <before) parts stored, and requeued."

wait $launcher || fail "The sweep failed"
within 60 idle || fail "A shard still runs"
scontrol show jobs --oneliner | grep -oE '\b(ArrayTaskId|JobState|Restarts|BatchHost)=\w+' | paste - - - - | sort | tee jobs
grep -q 'ArrayTaskId=0.*COMPLETED.*Restarts=1' jobs || fail "Shard 0 was not restarted"
grep -q BatchHost=one jobs && grep -q BatchHost=two jobs || fail "One node did all the work"
[[ -z $(of_shard_0 | comm -13 - before) ]] || fail "A stored part was written again"
(($(of_shard_0 | wc -l) > $(wc -l <before))) || fail "Shard 0 had finished before it was killed"
python - <<'PYTHON'
import pandas as pd

import torch_geic as tg

sharded, alone = tg.load_results("sharded"), tg.load_results("alone")
pd.testing.assert_frame_equal(sharded, alone, rtol=0, atol=0.02)
gap = (sharded.select_dtypes("number") - alone.select_dtypes("number")).abs().max().max()
print(f"Slurm gave the same {len(alone):,} rows; the largest difference is {gap:.2g} dB.")
PYTHON
