"""What earlier releases saved, upgraded on reading. Only the code that loads such files imports from here.

This file imports nothing, since the readers of stored results load no torch.
"""
