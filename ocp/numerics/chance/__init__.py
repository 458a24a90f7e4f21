"""The model with chance among individuals: each of its flows is a stream of events.

From the top down: `runs` follows a policy, `steps` takes the runs through one step, and `network`
is the model as those two see it. `whole` rounds counts by chance.
"""
