mics: 2
layout: linear            # along y, or circular; both are horizontal
centre: [2.0, 1.85, 1.0]  # metres
spacing: 0.1              # metres between neighbours
positions: null           # [[x, y, z], ...], one per microphone, in place of the layout
