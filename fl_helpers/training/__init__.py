"""The general round, in which each step may be a user's function.

`loop.py` goes through the round's six steps: channel, policy, rule, client, server and cost. The
other files hold what each step sees. For the paper's algorithm alone, read `paper/algorithm.py`.
"""
