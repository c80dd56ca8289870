"""The way in for whole recordings: reading, enhancing block by block, writing and reporting."""
