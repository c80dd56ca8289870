# torch-geic report
results: null   # the folder of a sweep
output: null    # null is report.html in that folder; .pdf, .svg or .png gives the main figure, .csv or .tex the main table
title: null
bins: 8         # for a variable that was drawn; Sobol points fill a power of two evenly
maps: null      # pairs of variables to map, as [[beta_e, gamma_e], ...]; null chooses
within_db: 3.0  # the loss up to which an error is tolerated
among: null     # the algorithms that compete for a win; null is all
select: null    # the rows to take, as {array.mics: 4, algorithm: [geic, mwf_ext], miss: {low: 0, high: 0.2}}
pool: []        # axes to average over; the others are kept apart
against: null   # another sweep on the same scenes, to compare with in pairs
export: null    # a folder for every figure as PDF and SVG, and every table as CSV and LaTeX
width: column   # of figures outside the page: column, page or inches
