# torch-geic check
device: auto                   # cpu, cuda or cuda:N; auto takes a GPU if there is one
output: torch-geic-check.txt   # the report; an earlier one is replaced
