"""`swell report`. A module named after a kind of stage has `blocks(view)`, which gives that stage's
section.
"""
