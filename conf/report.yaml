# torch-geic report
results: null  # the folder of a sweep
output: null   # the HTML file; null is report.html in that folder
title: null
bins: 8        # for a variable that was drawn; Sobol points fill a power of two evenly
maps: null     # pairs of variables to map, as [[beta_e, gamma_e], ...]; null chooses
