#!/usr/bin/env bash
# Run a sharded sweep through a real Slurm, and check that it gives the rows of an undisturbed one.
#
# It starts a private one-node cluster without authentication, on loopback only, and stops it again. Run it as root on
# a machine of your own, with Debian's slurmctld, slurmd and slurm-client, and with torch-geic[cluster] on the PATH.
set -euo pipefail

work=$(mktemp -d)
daemons=()
stop() {
  if ((${#daemons[@]})); then
    scancel --user="$(id -un)" 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
  fi
  rm -rf "$work"
}
trap stop EXIT

mkdir "$work/state" "$work/spool"
host=$(hostname -s)
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SlurmUser=$(id -un)
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000 State=UNKNOWN
PartitionName=main Nodes=$host Default=YES State=UP
CONF

for daemon in slurmctld slurmd; do
  "$daemon" -D >"$work/$daemon.log" 2>&1 &
  daemons+=($!)
done
idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
for _ in $(seq 30); do idle && break || sleep 1; done
idle || { tail "$work"/*.log; echo "Slurm did not start" >&2; exit 1; }

cd "$work"
job=(sweep scenes=12 points=512 snr_db=0,10)
torch-geic "${job[@]}" output=alone >/dev/null
OMP_NUM_THREADS=1 torch-geic "${job[@]}" output=sharded shards=3 batch_size=3 cluster=slurm hydra.launcher.cpus_per_task=1
scontrol show jobs --oneliner | grep -o 'ArrayTaskId=[0-9]*\|JobState=[A-Z]*' | paste - -
python - <<'PYTHON'
import pandas as pd

import torch_geic as tg

sharded, alone = tg.load_results("sharded"), tg.load_results("alone")
pd.testing.assert_frame_equal(sharded, alone, rtol=0, atol=0.02)
gap = (sharded.select_dtypes("number") - alone.select_dtypes("number")).abs().max().max()
print(f"Slurm gave the same {len(alone):,} rows; the largest difference is {gap:.2g} dB.")
PYTHON
