mic: null # a file, or a list with a file per microphone
loudspeaker: null # the feed, likewise; not needed if loudspeaker_channels are in the mic file
output: null # a new .wav, .flac or .ogg file
mic_channels: null # from 0, the reference first; null is all that are not the feed
loudspeaker_channels: null # from 0; null is all of the loudspeaker file
masks: null # a .npy file of where the near end talks; null asks the detector
figure: null # a new .png, .pdf or .svg file of the spectrograms before and after

live: false # true runs the causal Enhancer, which looks less than 40 ms ahead
algorithm: mwf_ext # or geic_gevd
postfilter: 1.0 # the strength against residual echo and noise, from 0 (off) to 4
past_frames: 16 # of the feed, 16 ms each: the echo's tail
future_frames: 2 # of the feed: echo ahead of its strongest arrival
expansion: [1, 2, 3, 5, 7] # the powers of the feed that model distortion; [1] is linear
device: auto # cpu, cuda or cuda:N
