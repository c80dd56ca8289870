# What the sweep and the paper's experiment share: the filters to run, and how and where.
echo_paths: [linear, hammerstein]
algorithms: [geic, geic_gj, geic_gevd, mwf_ext]  # or any of the baselines: mwf, aec, aec_nr, nr_aec
baselines: false      # true adds all four baselines
extra_algorithms: {}  # your own, as name: {_target_: module.function}
rank: 1               # GEVD modes that the Wiener filters keep
mu: 1.0               # their speech-distortion weight
clamp: true           # floor each mode's speech power at 0
past_frames: 0        # earlier frames of each feed, as further channels
future_frames: 0      # later ones
expansion: [1]        # powers of each feed, as channels; [1, 3] makes cubic echo linear
n_fft: 512
hop: 256
precision: single     # or double

# These change no result, and may differ when a job is resumed.
output: null          # a folder; null is results/<command>-<hash of the settings>
device: auto          # cpu, cuda or cuda:N; auto takes a GPU if there is one
batch_size: auto      # scenes at a time
memory_gb: auto       # what the batches may use; auto is most of a GPU's free memory, or 2 on a CPU
compile: auto         # false runs plain PyTorch in place of the compiled kernels
