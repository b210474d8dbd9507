# From soundings, so train it with pilots.slots.
_target_: fimtorch.learning.models.sounded.FromSoundings
paths: 3  # of each user
rounds: 2  # of weighing them
hidden: 16
